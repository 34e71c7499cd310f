from edgecdn.cli import main

main()
