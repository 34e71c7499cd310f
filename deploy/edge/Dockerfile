# From the repository's root: docker build -f deploy/edge/Dockerfile -t edgecdn-edge .
FROM python:3.11-slim AS build
COPY . /source
RUN pip install --no-cache-dir --prefix /installed -c /source/constraints.txt /source/deploy/edge

FROM python:3.11-slim
ENV PYTHONUNBUFFERED=1 \
    XDG_STATE_HOME=/var/lib \
    EDGECDN_HOST=0.0.0.0
COPY --from=build /installed /usr/local
RUN useradd --uid 10001 edgecdn \
 && install -d -o edgecdn /var/lib/edgecdn /run/edgecdn
USER 10001
EXPOSE 8100
CMD ["edgecdn", "edge-server"]
