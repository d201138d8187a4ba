//! The body of `add-checkpoint`.

use base64::{Engine, prelude::BASE64_STANDARD};

const MAX_PROOF_LINES: usize = 63;

pub(crate) struct Request<'a> {
    /// The size that the log believes this witness has reached.
    pub(crate) old_size: u64,
    pub(crate) proof: Vec<[u8; 32]>,
    pub(crate) note: &'a str,
}

impl<'a> Request<'a> {
    pub(crate) fn parse(body: &'a [u8]) -> Option<Self> {
        let (head, note) = str::from_utf8(body).ok()?.split_once("\n\n")?;
        let mut lines = head.split('\n');
        let digits = lines.next()?.strip_prefix("old ")?;
        let old_size = digits.parse().ok().filter(|size: &u64| size.to_string() == digits)?;
        let hash = |line| BASE64_STANDARD.decode(line).ok()?.try_into().ok();
        let proof = lines.by_ref().take(MAX_PROOF_LINES).map(hash).collect::<Option<_>>()?;
        lines.next().is_none().then_some(Self { old_size, proof, note })
    }

    pub(crate) fn origin(&self) -> &str {
        self.note.split('\n').next().unwrap_or_default()
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_request_has_one_spelling_and_a_bounded_proof() {
        let write = |request: &Request<'_>| {
            let lines = request.proof.iter().map(|hash| BASE64_STANDARD.encode(hash) + "\n");
            format!("old {}\n{}\n{}", request.old_size, lines.collect::<String>(), request.note)
        };
        let sample = |old_size, hashes| {
            write(&Request { old_size, proof: vec![[7; 32]; hashes], note: "origin\n\n— a b\n" })
        };
        assert!(Request::parse(sample(1, 64).as_bytes()).is_none());
        qpc_fuzz::fuzz(
            "add-checkpoint",
            &[sample(0, 0), sample(20, 2), sample(u64::MAX, 63)],
            |body| {
                let Some(request) = Request::parse(body) else { return false };
                assert!(request.proof.len() <= 63 && write(&request).as_bytes() == body);
                true
            },
        );
    }
}
