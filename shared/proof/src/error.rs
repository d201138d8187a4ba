//! Why a lookup is refused.

/// The text says what a person should conclude. It quotes no text that the server chose, but for a well-formed key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProofError {
    #[error(
        "the key directory's answer is malformed ({0}), so it proves nothing; the server is \
         faulty, or needs a newer client"
    )]
    Malformed(&'static str),
    #[error(
        "the key directory's keys are not the ones that this device first saw; the server was set \
         up anew or is being impersonated, so ask its operator before trusting it"
    )]
    KeysChanged,
    #[error(
        "the key directory says that it was restored to a time before its key was replaced; \
         whoever has stolen the old key could say the same, so ask its operator, and dismiss this \
         alarm only if they confirm generation {generation} and the key {key}"
    )]
    EarlierKey { key: String, generation: u64 },
    #[error(
        "the key directory's checkpoint lacks the directory's signature; the answer is forged or \
         damaged"
    )]
    BadSignature,
    #[error(
        "the answer comes from a key directory other than that of {0}; the server is \
         misconfigured or is being impersonated"
    )]
    WrongOrigin(String),
    #[error(
        "the key directory went back from epoch {seen} to epoch {shown}; the server was restored \
         from a backup or is hiding key changes, so ask its operator before trusting it"
    )]
    Rollback { seen: u64, shown: u64 },
    #[error(
        "the key directory's history at epoch {shown} does not continue the one that this device \
         saw at epoch {seen}; the server has rewritten it or shows people different keys, so do \
         not trust it, and tell its operator"
    )]
    Fork { seen: u64, shown: u64 },
    #[error(
        "the key directory answered from a state that is not the latest in its own log; it may be \
         hiding a key change, so do not trust the answer, and tell the server's operator"
    )]
    NotInLog,
    #[error(
        "the key directory did not prove that this is the account's current record; it may be \
         forged or outdated, so do not trust it, and tell the server's operator"
    )]
    BadEntry,
    #[error(
        "the key directory did not prove the account's whole history; it may be hiding a key or a \
         device, so do not trust it, and tell the server's operator"
    )]
    BadHistory,
}
