//! The log's leaves.

const FORMAT: u8 = 1;

/// One epoch of the directory. Epoch `n` is leaf `n - 1`, so the log's size is its latest epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leaf {
    pub epoch: u64,
    pub directory_root: [u8; 32],
    /// In the log, so that two people with one checkpoint also find an address at one place.
    pub vrf_key: [u8; 32],
}

impl Leaf {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (epoch, rest) = bytes.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        let (&directory_root, vrf_key) = rest.split_first_chunk()?;
        Some(Self {
            epoch: u64::from_be_bytes(*epoch),
            directory_root,
            vrf_key: vrf_key.try_into().ok()?,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&[FORMAT][..], &self.epoch.to_be_bytes(), &self.directory_root, &self.vrf_key].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_encoding_does_not_change() {
        let leaf = Leaf { epoch: 258, directory_root: [7; 32], vrf_key: [9; 32] };
        assert_eq!(Leaf::parse(&leaf.to_bytes()), Some(leaf));
        assert_eq!(
            leaf.to_bytes(),
            [&[1, 0, 0, 0, 0, 0, 0, 1, 2][..], &[7; 32], &[9; 32]].concat()
        );
    }
}
