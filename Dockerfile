FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package atoll && image/assemble target/release/atoll /image

FROM scratch
COPY --from=build /image /
USER 65532:65532
# glibc would keep eight heaps for each core, each with free memory of its own.
ENV MALLOC_ARENA_MAX=2 PATH=/bin
ENTRYPOINT ["/bin/atoll"]
