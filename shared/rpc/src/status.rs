//! Carries the protocol's errors over gRPC.

use prost::Message;
use qpc_wire::{ErrorCode, WireError};
use tonic::{Code, Status};

pub fn to_status(error: &WireError) -> Status {
    let code = match error.code() {
        ErrorCode::BadRequest | ErrorCode::TooLarge => Code::InvalidArgument,
        ErrorCode::UnknownMethod => Code::Unimplemented,
        ErrorCode::RateLimited | ErrorCode::LimitReached => Code::ResourceExhausted,
        ErrorCode::Unavailable | ErrorCode::DomainUnreachable => Code::Unavailable,
        ErrorCode::Internal | ErrorCode::Unspecified => Code::Internal,
        ErrorCode::NotAuthenticated
        | ErrorCode::BadSignUpToken
        | ErrorCode::BadCredentials
        | ErrorCode::UnknownDevice => Code::Unauthenticated,
        ErrorCode::NameTaken | ErrorCode::ChannelExists => Code::AlreadyExists,
        ErrorCode::NoSuchAccount
        | ErrorCode::NoSuchDomain
        | ErrorCode::NoSuchChannel
        | ErrorCode::ChannelLost
        | ErrorCode::Expired => Code::NotFound,
        ErrorCode::Stale => Code::Aborted,
        ErrorCode::Damaged => Code::DataLoss,
        ErrorCode::ChannelAccessDenied | ErrorCode::MemberLost | ErrorCode::Suspended => {
            Code::PermissionDenied
        }
    };
    Status::with_details(code, &error.message, error.encode_to_vec().into())
}

/// The error that a client may see. A status that no service wrote comes from the transport; its
/// text can name internal addresses, so it goes to the log instead.
pub fn from_status(status: &Status) -> WireError {
    match WireError::decode(status.details()) {
        Ok(error) if error.code != 0 => error,
        _ => {
            tracing::warn!(code = ?status.code(), error = status.message(), "a call to another service failed");
            WireError::new(
                ErrorCode::Unavailable,
                "a part of the server is not answering; try again shortly",
            )
        }
    }
}
