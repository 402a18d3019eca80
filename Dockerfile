# The build image needs Go. The runtime image is Debian, or anything that already
# has the programs listed below.
ARG BUILD_IMAGE=docker.io/library/golang:1.26
ARG RUNTIME_IMAGE=docker.io/library/debian:12-slim

FROM --platform=$BUILDPLATFORM $BUILD_IMAGE AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETARCH
ARG VERSION
# These are the Makefile's flags, so that a build cache can be shared with it.
RUN CGO_ENABLED=0 GOARCH=$TARGETARCH GOFLAGS="$(cat hack/goflags)" go build -o /godwit \
    -ldflags "-s -w -X github.com/godwit-storage/godwit/internal/version.Version=$VERSION" ./cmd/godwit

# A newer mkfs.xfs turns on features that the nodes' kernels may be unable to mount.
FROM $RUNTIME_IMAGE
RUN complete() { \
        for program in blkid blockdev mount umount sync mkfs.ext4 e2fsck mkfs.xfs xfs_growfs; do \
            command -v $program >/dev/null || return 1; \
        done; \
    }; \
    complete || { \
        apt-get update && \
        apt-get install -y --no-install-recommends e2fsprogs xfsprogs mount util-linux && \
        rm -rf /var/lib/apt/lists/* && \
        complete; \
    }
COPY --from=build /godwit /usr/local/bin/godwit
COPY LICENSE /usr/share/doc/godwit/
LABEL org.opencontainers.image.title=Godwit org.opencontainers.image.licenses=Apache-2.0
USER 65532:65532
ENTRYPOINT ["/usr/local/bin/godwit"]
