# From source, in the top folder:   docker build -t capstan -f deploy/docker/Dockerfile .
# From a binary, pulling nothing:   see docs/start/install.md

FROM scratch AS empty
WORKDIR /mnt

FROM empty AS runtime
# A new volume takes its owner from these folders, which are made by copying an empty one.
COPY --from=empty --chown=7400:7400 /mnt /var/lib/capstan
COPY --from=empty --chown=7400:7400 /mnt /disk
COPY --from=empty --chown=7400:7400 /mnt /invitation
USER 7400:7400
ENV CAPSTAN_DIR=/var/lib/capstan
# A container's output is a log, which would keep the founder's invitation.
ENV CAPSTAN_NO_INVITE=true
# The gateway, the console, the coordinator and the node.
EXPOSE 7400 7401 7410 7420
ENTRYPOINT ["/usr/bin/capstan"]

# Its context is a folder that rootfs.sh has filled.
FROM runtime AS prebuilt
COPY . /

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin capstan && deploy/docker/rootfs.sh target/release/capstan /rootfs

FROM runtime
COPY --from=build /rootfs /
