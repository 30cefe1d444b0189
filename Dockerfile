# docker build -t torchsep .                          for NVIDIA GPUs; it runs on a CPU too
# docker build -t torchsep --build-arg DEVICE=cpu .   several gigabytes smaller
# Versions are not pinned: Debian drops old ones, and torchsep takes any recent torch.
# hadolint global ignore=DL3008,DL3013
FROM python:3.12-slim AS build

# The C++ kernels do not link against torch, so this stage needs only a compiler.
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY pyproject.toml setup.py README.md LICENSE /src/
COPY conf /src/conf
COPY torchsep /src/torchsep
RUN TORCHSEP_STRICT_BUILD=1 pip wheel --no-deps --wheel-dir /wheels /src

FROM python:3.12-slim

# PyTorch's default wheels bring their own CUDA libraries, so the host needs only a driver.
ARG DEVICE=cuda
ENV PIP_NO_CACHE_DIR=1 NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Both come from one index, since torchaudio does not load beside another build of torch.
RUN case "$DEVICE" in \
      cuda) pip install torch torchaudio ;; \
      cpu) pip install torch torchaudio --index-url https://download.pytorch.org/whl/cpu ;; \
      *) echo "DEVICE must be cuda or cpu, not $DEVICE" >&2; exit 1 ;; \
    esac

# Triton builds a small launcher in C for each kernel, on the user's GPU.
RUN if [ "$DEVICE" = cuda ]; then \
      apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev && rm -rf /var/lib/apt/lists/*; \
    fi

COPY --from=build /wheels /wheels
RUN pip install /wheels/*.whl && rm -r /wheels

RUN useradd --create-home --uid 1000 torchsep && install -d -o torchsep /data
USER 1000
# With --user, the home folder may be someone else's.
ENV MPLCONFIGDIR=/tmp/matplotlib TRITON_CACHE_DIR=/tmp/triton
WORKDIR /data
ENTRYPOINT ["torchsep"]
CMD ["--help"]
