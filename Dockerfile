FROM python:3.11-slim

ENV PYTHONUNBUFFERED=1 \
    PIP_NO_CACHE_DIR=1 \
    XDG_CACHE_HOME=/var/cache \
    XDG_STATE_HOME=/var/lib \
    EDGECDN_HOST=0.0.0.0

# Dependencies first, so that a change of the code does not reinstall them.
COPY pyproject.toml constraints.txt /source/
RUN cd /source \
 && python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' >requirements.txt \
 && pip install -c constraints.txt -r requirements.txt

COPY . /source
RUN pip install --no-deps /source \
 && rm -r /source \
 && useradd --uid 10001 --create-home edgecdn \
 && install -d -o edgecdn /var/cache/edgecdn /var/lib/edgecdn /run/edgecdn /scenario

USER 10001
WORKDIR /scenario
# Compile now, so that a container starts in a second or two.
RUN python -m edgecdn.precompile

CMD ["edgecdn", "--help"]
