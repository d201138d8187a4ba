//! The gateway as a client meets it, byte by byte, over both transports.

mod frames;
mod limits;
mod tls;

use qpc_tests::{RawStream, Wire};
use qpc_wire::{ErrorCode, Method, WireError, pb};

fn header(method: Method, length: usize) -> Vec<u8> {
    RawStream::header(method as u16, 1, length.try_into().expect("a length under 4 GiB"))
}

async fn ping(wire: &Wire) -> Result<(), WireError> {
    wire.call(pb::PingRequest {}).await.map(drop)
}

async fn refusal(stream: &mut RawStream) -> ErrorCode {
    stream.response().await.expect("a response").error().code()
}
