# One image for V100 (sm_70) and A100 (sm_80). From the repository's root:
#   docker build -f docker/Dockerfile -t shine-deq .
# With NVIDIA apex's fused optimisers, add: --build-arg WITH_APEX=1

FROM nvidia/cuda:12.6.3-devel-ubuntu24.04 AS build
WORKDIR /opt/shine-deq
COPY docker/install.sh docker/requirements.txt docker/check_architectures.py docker/
RUN docker/install.sh dependencies
ARG WITH_APEX=0
ARG APEX_REF=25.08
RUN docker/install.sh apex
COPY pyproject.toml README.md LICENSE ./
COPY deq deq
COPY mdeq_configs mdeq_configs
RUN docker/install.sh package

# torch's wheels bring their own CUDA libraries, so the small base image is enough.
FROM nvidia/cuda:12.6.3-base-ubuntu24.04
COPY docker/install.sh docker/entrypoint.sh /opt/docker/
RUN /opt/docker/install.sh system \
    && useradd --create-home --uid 10001 deq \
    && install -d -o deq -g deq /work
COPY --from=build /opt/venv /opt/venv
# Apptainer passes on each of the host's variables that the image doesn't set, and a cluster's
# modules point these at compilers and packages that aren't in here.
ENV PATH=/opt/venv/bin:$PATH PYTHONNOUSERSITE=1 PYTHONPATH="" PYTHONHOME="" \
    CC=gcc CXX=g++ CPATH="" C_INCLUDE_PATH="" CPLUS_INCLUDE_PATH=""
USER 10001
WORKDIR /work
RUN deq-train --print_config > /dev/null
ENTRYPOINT ["/opt/docker/entrypoint.sh"]
