//! Turns what went wrong into a line on standard error and an exit code.

use std::{fmt, io, process::ExitCode};

use qpc_sdk::Error;

use crate::output;

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

pub(crate) enum Failure {
    Sdk(Error),
    Usage(String),
    Failed(String),
    /// A check that the user asked for has failed.
    Unverified(String),
    /// What could not be done, such as "read standard input".
    Io(&'static str, io::Error),
    /// Another failure, and what the user should know besides.
    Noted(Box<Failure>, String),
}

impl Failure {
    pub(crate) fn usage(text: impl ToString) -> Self {
        Self::Usage(text.to_string())
    }

    pub(crate) fn note(self, note: impl Into<String>) -> Self {
        Self::Noted(self.into(), note.into())
    }

    pub(crate) fn report(self) -> ExitCode {
        // A reader such as `head` has had enough, and needs no word about it.
        if !matches!(&self, Self::Io(_, error) if error.kind() == io::ErrorKind::BrokenPipe) {
            output::complain("error", &self);
        }
        ExitCode::from(self.exit_code())
    }

    fn exit_code(&self) -> u8 {
        match self {
            Self::Sdk(error) => error.kind().exit_code(),
            Self::Usage(_) => 2,
            Self::Io(..) | Self::Failed(_) => 1,
            Self::Unverified(_) => 5,
            Self::Noted(failure, _) => failure.exit_code(),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sdk(Error::NoAccount) => f.write_str("this home has no account; run `qpc register NAME` or `qpc login NAME`, or check --home"),
            Self::Sdk(Error::HomeInUse) => f.write_str("this home already holds an account; give another folder with --home"),
            Self::Sdk(error) => write!(f, "{error}{}", next_step(error).unwrap_or_default()),
            Self::Usage(text) | Self::Failed(text) | Self::Unverified(text) => f.write_str(text),
            Self::Io(action, error) => write!(f, "cannot {action}: {error}"),
            Self::Noted(failure, note) => write!(f, "{failure}; {note}"),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Sdk(error)
    }
}

/// The command that deals with an error, which the SDK's text cannot name.
fn next_step(error: &Error) -> Option<String> {
    match error {
        Error::Queued { cause, .. }
        | Error::Unfinished { cause, .. }
        | Error::Undecided { cause } => next_step(cause),
        Error::KeyChanged(address) => Some(format!("; see `qpc accept-key {address}`")),
        Error::Alarm(_) | Error::Stopped(_) => Some("; see `qpc directory check`".into()),
        Error::SeveralSenders(_) => Some(" with --from".into()),
        Error::Unproved(_) => {
            Some("; if that lasts, an admin must remove them and add them again".into())
        }
        _ => None,
    }
}
