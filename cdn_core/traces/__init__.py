"""Reads access logs into a `Trace`, which holds the requests in arrays.

`reading` drives these steps for each file:

1. `containers` finds the file in its folder or archive, and `streams` decompresses it. `decoding`
   cuts its text into blocks of whole lines, after `json_documents` has made lines of any array.
2. `formats` detects the layout, and splits each line into fields. `roles` decides which field is
   the time, the content, the size and so on.
3. `times` parses the timestamps, and `filtering` keeps the records that are requests.
   `ranges` finds where in its content each request began, and `viewer_zones` turns its
   client's address into a zone.
4. `builder` sorts the requests by time, and numbers the contents by popularity.
"""
