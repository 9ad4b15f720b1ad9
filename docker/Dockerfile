# One image for V100 (sm_70) and A100 (sm_80). From the repository's root:
#   docker build -f docker/Dockerfile -t shine-deq .
# With NVIDIA apex's fused optimisers, add: --build-arg WITH_APEX=1

FROM nvidia/cuda:12.6.3-devel-ubuntu24.04 AS build
ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1
# Ubuntu's archive keeps only the newest version of a package, so pins there would break.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates git python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv /opt/venv

# PyPI's build of torch has no sm_70 kernels. The CUDA 12.6 build has, up to torch 2.14.
RUN pip install --index-url https://download.pytorch.org/whl/cu126 \
    torch==2.14.1+cu126 torchvision==0.29.1+cu126
COPY docker/requirements.txt docker/check_architectures.py /opt/docker/
RUN pip install -r /opt/docker/requirements.txt

ARG WITH_APEX=0
ARG APEX_REF=25.08
WORKDIR /opt/apex
RUN if [ "$WITH_APEX" = 1 ]; then \
        git clone --depth 1 --branch "$APEX_REF" https://github.com/NVIDIA/apex.git . \
        && TORCH_CUDA_ARCH_LIST="7.0;8.0" pip install --no-build-isolation \
            --config-settings "--build-option=--cpp_ext --cuda_ext" . ; \
    fi

WORKDIR /opt/shine-deq
COPY pyproject.toml README.md LICENSE ./
COPY deq deq
COPY mdeq_configs mdeq_configs
RUN pip install --no-deps . && pip check \
    && python /opt/docker/check_architectures.py --apex "$WITH_APEX" sm_70 sm_80

# torch's wheels bring their own CUDA libraries, so the small base image is enough.
FROM nvidia/cuda:12.6.3-base-ubuntu24.04
# The compiler and the headers are for --deq.compile.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates g++ python3 python3-dev \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 10001 deq \
    && install -d -o deq -g deq /work
COPY --from=build /opt/venv /opt/venv
# USER lets torch name its cache when the image runs under another uid.
ENV PATH=/opt/venv/bin:$PATH PYTHONNOUSERSITE=1 USER=deq
USER 10001
WORKDIR /work
RUN deq-train --print_config > /dev/null
ENTRYPOINT ["deq-train"]
