//! Tells a service on whose behalf the gateway calls.

use prost::Message;
use qpc_wire::{DeviceId, ErrorCode, WireError, pb};
use tonic::{Request, metadata::MetadataValue};

const KEY: &str = "qpc-caller-bin";

/// A device whose login token the gateway has checked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallerDevice {
    pub address: String,
    pub id: DeviceId,
}

pub fn on_behalf_of<T>(caller: &pb::Caller, message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert_bin(KEY, MetadataValue::from_bytes(&caller.encode_to_vec()));
    request
}

pub fn caller<T>(request: &Request<T>) -> Result<pb::Caller, WireError> {
    request
        .metadata()
        .get_bin(KEY)
        .and_then(|value| pb::Caller::decode(value.to_bytes().ok()?).ok())
        .ok_or_else(not_authenticated)
}

pub fn caller_device<T>(request: &Request<T>) -> Result<CallerDevice, WireError> {
    let caller = caller(request)?;
    let id = DeviceId::parse(&caller.device).map_err(|_| not_authenticated())?;
    Ok(CallerDevice { address: caller.address, id })
}

fn not_authenticated() -> WireError {
    WireError::new(ErrorCode::NotAuthenticated, "this call needs a login")
}
