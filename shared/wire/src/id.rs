//! Ids, as types that cannot be mixed up.

use std::fmt;

use bytes::Bytes;

use crate::{WireError, pb};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub [u8; 16]);

        impl $name {
            pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
                let wrong_size = |_| WireError::bad_request(concat!("a ", $what, " id is 16 bytes"));
                bytes.try_into().map(Self).map_err(wrong_size)
            }

            pub fn as_slice(&self) -> &[u8] {
                &self.0
            }
        }

        impl From<$name> for Bytes {
            fn from(id: $name) -> Self {
                Self::copy_from_slice(&id.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({self})", stringify!($name))
            }
        }
    };
}

id!(
    /// Chosen at random by the channel's creator. It is also the MLS group id.
    ChannelId, "channel"
);
id!(
    /// Derived from the account's address and the device's signature key.
    DeviceId, "device"
);
id!(
    /// Chosen at random by the sender, and carried inside the ciphertext.
    MessageId, "message"
);
id!(
    /// Chosen at random by the sender. Whoever knows it may fetch the sealed file.
    AttachmentId, "file"
);

/// Names a log. Clients choose channel ids, so inboxes have a namespace of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Log {
    Channel(ChannelId),
    Inbox(DeviceId),
}

impl Log {
    pub fn parse(log: Option<&pb::LogId>) -> Result<Self, WireError> {
        match log.map(|log| (log.kind(), &log.id)) {
            Some((pb::LogKind::Channel, id)) => ChannelId::parse(id).map(Self::Channel),
            Some((pb::LogKind::Inbox, id)) => DeviceId::parse(id).map(Self::Inbox),
            _ => Err(WireError::bad_request("the request names no log")),
        }
    }
}

impl From<Log> for pb::LogId {
    fn from(log: Log) -> Self {
        let (kind, id) = match log {
            Log::Channel(channel) => (pb::LogKind::Channel, channel.into()),
            Log::Inbox(device) => (pb::LogKind::Inbox, device.into()),
        };
        Self { kind: kind.into(), id }
    }
}
