//! Generates the message types from `proto/`.

use std::{error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../../proto");
    let mut files = fs::read_dir("../../proto/qpc/v1")?
        .map(|entry| entry.map(|entry| entry.path()))
        .collect::<Result<Vec<_>, _>>()?;
    files.sort();
    prost_build::Config::new()
        .bytes(["."])
        .compile_fds(protox::compile(files, ["../../proto"])?)?;
    Ok(())
}
