# A worker. Put your training script into ./job, with the files that it imports:
#
#   docker build -t worker .
#   docker run --gpus all -e BGC_INVITATION -v worker-keys:/home/worker/.local/state worker
#
# Give the main node this image too. All machines of a run need the same builds.
FROM python:3.12-slim

# PyPI's PyTorch brings its own CUDA libraries. The host supplies the driver.
ARG PACKAGES="torch==2.13.0 peft"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
COPY pyproject.toml README.md /opt/bgc-async/
COPY bgc_async /opt/bgc-async/bgc_async
RUN pip install --no-cache-dir $PACKAGES '/opt/bgc-async[transformers]'

RUN useradd --create-home worker
USER worker
RUN mkdir -p /home/worker/.local/state /home/worker/job
WORKDIR /home/worker/job
COPY --chown=worker job/ ./
CMD ["bgc", "join", "--model", "train.py"]
