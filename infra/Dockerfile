# From the repository's root: docker build -f infra/Dockerfile -t fbdist .
FROM python:3.11-slim-bookworm
# KubeRay's health probes call wget, and Ray's autoscaler copies files with rsync.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install -y --no-install-recommends openssh-client rsync wget \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml constraints.txt README.md /source/
COPY fbdist /source/fbdist
COPY jobs /source/jobs
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[cluster]" boto3 \
    && useradd --create-home --uid 1000 fbdist
USER 1000
WORKDIR /home/fbdist
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["fbdist", "--help"]
