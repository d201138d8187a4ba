//! The changes that are made to a sample.

use std::ops::Range;

use proptest::{
    collection::vec,
    prelude::*,
    sample::{Index, select},
};

use crate::protobuf;

const MAX_INPUT_BYTES: usize = 1 << 20;

/// Where lengths, counts and indexes go wrong, once cut to a field's width.
const EDGES: &[u64] = &[0, 1, 0x3f, 0x40, 0x7f, 0x80, 0x7fff, 0x7fff_ffff, 1 << 63, u64::MAX];

/// Separators, numbers at the edges of their types, and characters that change under case folding
/// or normalisation, or that a terminal obeys.
#[rustfmt::skip]
const TOKENS: &[&str] = &[
    " ", "\t", "\n", "\r\n", "\0", ".", ",", ":", "/", "@", "-", "+", "_", "=", "#", "%", "\\", "\"",
    "'", "[", "]", "{", "}", "0", "-1", "65536", "4294967296", "9223372036854775807",
    "18446744073709551615", "1e999", "A", "ß", "İ", "\u{212a}", "\u{ff21}", "\u{ff20}", "\u{301}",
    "\u{a0}", "\u{a8}", "\u{200d}", "\u{202e}", "\u{2028}", "\u{feff}", "\u{5d0}", "\u{1f600}",
    "\x1b[2J", "\u{9b}",
];

#[derive(Clone, Debug)]
pub(crate) struct Edit {
    /// Leads into nested protobuf fields. The lengths around the change are then put right, so that
    /// it reaches the code behind the decoder.
    path: Vec<Index>,
    at: Index,
    span: Span,
    change: Change,
}

/// How much is changed, from the edit's place on.
#[derive(Clone, Debug)]
enum Span {
    Bytes(usize),
    Rest,
    /// The whole protobuf field around the place, or else the whole line.
    Item,
}

#[derive(Clone, Debug)]
enum Change {
    Flip(u8),
    Add(i8),
    Remove,
    Repeat(usize),
    Replace(Vec<u8>),
    /// With the end of a sample.
    Splice(Index, Index),
}

impl Edit {
    pub(crate) fn any() -> impl Strategy<Value = Self> {
        let span = || {
            prop_oneof![
                3 => (1..=8usize).prop_map(Span::Bytes),
                1 => Just(Span::Rest),
                2 => Just(Span::Item),
            ]
        };
        let replace = |length, bytes: &[u8]| (Span::Bytes(length), Change::Replace(bytes.to_vec()));
        let change = prop_oneof![
            (0..8u8).prop_map(|bit| (Span::Bytes(1), Change::Flip(bit))),
            (-4..=4i8).prop_map(|step| (Span::Bytes(1), Change::Add(step))),
            (span(), Just(Change::Remove)),
            (span(), select(&[2, 3, 70, 300][..]).prop_map(Change::Repeat)),
            (select(EDGES), select(&[1, 2, 4, 8][..]))
                .prop_map(move |(edge, width)| replace(width, &edge.to_be_bytes()[8 - width..])),
            select(EDGES).prop_map(move |edge| replace(1, &protobuf::varint(edge))),
            (0..3usize, select(TOKENS))
                .prop_map(move |(length, token)| replace(length, token.as_bytes())),
            (0..3usize, any::<char>())
                .prop_map(move |(length, c)| replace(length, c.to_string().as_bytes())),
            (span(), vec(any::<u8>(), 0..40).prop_map(Change::Replace)),
            (span(), any::<(Index, Index)>().prop_map(|(from, at)| Change::Splice(from, at))),
        ];
        (vec(any::<Index>(), 0..5), any::<Index>(), change)
            .prop_map(|(path, at, (span, change))| Self { path, at, span, change })
    }

    pub(crate) fn apply(&self, bytes: &mut Vec<u8>, samples: &[&[u8]]) {
        protobuf::edit_within(bytes, &self.path, &|bytes| {
            let range = self.range(bytes);
            let old = &bytes[range.clone()];
            let new = match &self.change {
                Change::Flip(bit) => old.iter().map(|byte| byte ^ (1 << bit)).collect(),
                Change::Add(step) => old.iter().map(|b| b.wrapping_add_signed(*step)).collect(),
                Change::Remove => Vec::new(),
                Change::Repeat(times) => {
                    old.repeat((MAX_INPUT_BYTES / (old.len() + 1)).min(*times))
                }
                Change::Replace(new) => new.clone(),
                Change::Splice(from, at) => {
                    let sample = from.get(samples);
                    sample[at.index(sample.len() + 1)..].to_vec()
                }
            };
            bytes.splice(range, new);
        });
        bytes.truncate(MAX_INPUT_BYTES);
    }

    fn range(&self, bytes: &[u8]) -> Range<usize> {
        let at = self.at.index(bytes.len() + 1);
        match self.span {
            Span::Bytes(length) => at..bytes.len().min(at + length),
            Span::Rest => at..bytes.len(),
            Span::Item => match protobuf::fields(bytes) {
                Some(fields) => self.at.get(&fields).whole.clone(),
                None => {
                    let is_break = |&byte: &u8| byte == b'\n';
                    let start = bytes[..at].iter().rposition(is_break).map_or(0, |found| found + 1);
                    let end = bytes[at..].iter().position(is_break).map(|found| at + found + 1);
                    start..end.unwrap_or(bytes.len())
                }
            },
        }
    }
}
