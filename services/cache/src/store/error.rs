//! How a store fails, and what clients are told of it.

use std::{error::Error, io};

use qpc_runtime::Fault;
use qpc_wire::ErrorCode;

/// The text is for the log: it may name a path or a bucket.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the disk is full: {0}")]
    Full(String),
    #[error("the folder or bucket is not available: {0}")]
    Unavailable(String),
    /// No failure yet, since the blob may have been collected a moment ago.
    #[error("the object {0} is missing")]
    Missing(String),
    #[error("the object {0} is damaged")]
    Damaged(String),
}

impl StoreError {
    /// Its label among the metrics.
    pub(super) fn cause(&self) -> Option<&'static str> {
        match self {
            Self::Full(_) => Some("full"),
            Self::Unavailable(_) => Some("unavailable"),
            Self::Missing(_) => None,
            Self::Damaged(_) => Some("damaged"),
        }
    }

    pub(crate) fn is_loss(&self) -> bool {
        matches!(self, Self::Missing(_) | Self::Damaged(_))
    }

    fn of(error: &(dyn Error + 'static)) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let mut causes = std::iter::successors(Some(error), |&error| error.source());
        let is_full = causes.any(|cause| {
            let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
            matches!(kind, Some(StorageFull | QuotaExceeded | FileTooLarge))
        });
        if is_full { Self::Full(error.to_string()) } else { Self::Unavailable(error.to_string()) }
    }
}

impl From<object_store::Error> for StoreError {
    fn from(error: object_store::Error) -> Self {
        Self::of(&error)
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::of(&error)
    }
}

impl From<StoreError> for Fault {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(_) => Self::refused(
                ErrorCode::Unavailable,
                "the server's disk is full; tell its operator",
            ),
            StoreError::Unavailable(_) => Self::refused(
                ErrorCode::Unavailable,
                "the server's file store is not available; try again shortly",
            ),
            StoreError::Missing(_) | StoreError::Damaged(_) => Self::refused(
                ErrorCode::Damaged,
                "the server's copy of the file is damaged; it must be uploaded again",
            ),
        }
    }
}
