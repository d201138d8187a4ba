//! Generates the gRPC clients and servers from `proto/`, over the message types of `qpc-wire`.

use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../../proto");
    let services = ["auth", "cache", "delivery", "directory", "federation", "internal"]
        .map(|name| format!("qpc/v1/{name}.proto"));
    let descriptors = protox::compile(services, ["../../proto"])?;

    let mut paths = Vec::new();
    for service in descriptors.file.iter().flat_map(|file| &file.service) {
        paths.extend(
            service
                .method
                .iter()
                .map(|method| format!("/qpc.v1.{}/{}", service.name(), method.name())),
        );
    }
    fs::write(Path::new(&env::var("OUT_DIR")?).join("paths.rs"), format!("{paths:?}"))?;

    tonic_prost_build::configure()
        .build_transport(false)
        .extern_path(".qpc.v1", "::qpc_wire::pb")
        .compile_fds(descriptors)?;
    Ok(())
}
