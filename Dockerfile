ARG BASE_IMAGE=debian:12.12-slim

FROM ${BASE_IMAGE} AS system
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*
# Singularity shows the user's home and environment; neither may leak packages into ours.
ENV PATH=/opt/bids-hmri/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    PYTHONNOUSERSITE=1 \
    LANG=C.UTF-8

FROM system AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv
RUN python3 -m venv /opt/bids-hmri
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE containers/warm-up ./
COPY bids_hmri bids_hmri
RUN pip install --no-cache-dir --constraint requirements.lock ".[validator,cluster]" && sh warm-up /opt/bids-hmri

FROM system
ARG VERSION=0.8.0
LABEL org.opencontainers.image.title="bids-hmri" \
      org.opencontainers.image.description="Multi-parameter maps with their errors, and motion-robust group statistics" \
      org.opencontainers.image.version="${VERSION}" \
      org.opencontainers.image.licenses="Apache-2.0 AND CC-BY-SA-4.0"
COPY --from=build /opt/bids-hmri /opt/bids-hmri
RUN useradd --no-create-home --uid 1000 hmri
ENV BIDS_HMRI_KERNEL_CACHE=/opt/bids-hmri/kernels
USER 1000
WORKDIR /tmp
ENTRYPOINT ["/opt/bids-hmri/bin/bids-hmri"]
