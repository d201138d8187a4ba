//! Finds the fields of a protobuf message without its schema.

use std::ops::Range;

use proptest::sample::Index;
use prost::encoding::{WireType, decode_key, decode_varint, encode_varint};

pub(crate) struct Field {
    pub(crate) whole: Range<usize>,
    /// Where the length starts and where the content does, in a field that has a length.
    nested: Option<(usize, usize)>,
}

/// `None` unless the bytes are one or more whole fields.
pub(crate) fn fields(bytes: &[u8]) -> Option<Vec<Field>> {
    let (mut fields, mut rest) = (Vec::new(), bytes);
    let offset = |rest: &[u8]| bytes.len() - rest.len();
    while !rest.is_empty() {
        let (start, mut nested) = (offset(rest), None);
        let skip = match decode_key(&mut rest).ok()?.1 {
            WireType::Varint => decode_varint(&mut rest).map(|_| 0).ok()?,
            WireType::ThirtyTwoBit => 4,
            WireType::SixtyFourBit => 8,
            WireType::LengthDelimited => {
                let length_at = offset(rest);
                let length = decode_varint(&mut rest).ok()?;
                nested = Some((length_at, offset(rest)));
                usize::try_from(length).ok()?
            }
            WireType::StartGroup | WireType::EndGroup => return None,
        };
        rest = rest.get(skip..)?;
        fields.push(Field { whole: start..offset(rest), nested });
    }
    (!fields.is_empty()).then_some(fields)
}

/// Follows `path` for as far as there are nested fields, and edits what it finds there.
pub(crate) fn edit_within(bytes: &mut Vec<u8>, path: &[Index], edit: &dyn Fn(&mut Vec<u8>)) {
    let Some((step, path)) = path.split_first() else { return edit(bytes) };
    let found = fields(bytes).unwrap_or_default();
    let nested: Vec<_> =
        found.iter().filter_map(|field| Some((field.nested?, field.whole.end))).collect();
    if nested.is_empty() {
        return edit(bytes);
    }
    let &((length_at, content_at), end) = step.get(&nested);
    let mut content = bytes[content_at..end].to_vec();
    edit_within(&mut content, path, edit);
    bytes.splice(length_at..end, varint(content.len() as u64).into_iter().chain(content));
}

pub(crate) fn varint(value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_varint(value, &mut bytes);
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn an_edit_in_a_nested_field_corrects_the_lengths_around_it(path: [Index; 2]) {
            let mut message = b"\x08\x01\x12\x03\x0a\x01!\x18\x02".to_vec();
            edit_within(&mut message, &path, &|content| content.push(b'?'));
            prop_assert_eq!(message, b"\x08\x01\x12\x04\x0a\x02!?\x18\x02");
        }
    }
}
