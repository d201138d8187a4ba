//! Decodes text files as editors save them. Every file that a person writes is read through here.

use encoding_rs::{DecoderResult, Encoding, UTF_8};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8; save the file as UTF-8")]
pub struct NotText {
    pub line: usize,
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Drops the mark, and ends lines with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let mut decoder = encoding.new_decoder_without_bom_handling();
    let room = decoder.max_utf8_buffer_length_without_replacement(bytes.len());
    let mut text = String::with_capacity(room.unwrap_or_default());
    // It stops at the first malformed byte.
    let (end, _) = decoder.decode_to_string_without_replacement(&bytes[mark..], &mut text, true);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // NUL is valid UTF-8, but in a text file it means UTF-16 without its mark.
    match text.find('\0').or((end != DecoderResult::InputEmpty).then_some(text.len())) {
        Some(at) => Err(NotText { line: text[..at].matches('\n').count() + 1 }),
        None => Ok(text),
    }
}

/// Decodes a file that holds one secret. Blank lines around it are not part of it; spaces are.
pub fn decode_secret(bytes: &[u8]) -> Result<String, NotText> {
    let text = decode(bytes)?;
    Ok(text.lines().filter(|line| !line.trim().is_empty()).collect::<Vec<_>>().join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_make_no_difference() {
        let utf16 = |order: fn(u16) -> [u8; 2]| {
            "\u{feff}é\r\nb\r\n".encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        for file in [
            "é\nb\n".into(),
            "\u{feff}é\r\nb\r\n".into(),
            "é\rb\r".into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(decode(&file).unwrap(), "é\nb\n");
        }
    }

    #[test]
    fn another_encoding_is_refused_with_its_line() {
        assert_eq!(decode(b"a\ncaf\xe9\n"), Err(NotText { line: 2 }));
        assert_eq!(decode(b"a\0b\0"), Err(NotText { line: 1 }));
    }

    #[test]
    fn a_secret_keeps_its_spaces_and_loses_its_blank_lines() {
        assert_eq!(decode_secret(b"\n two words \r\n \r\n").unwrap(), " two words ");
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    /// The characters by the standard library, with NUL for whatever is malformed.
    fn characters(bytes: &[u8]) -> String {
        let utf16 = |bytes: &[u8], order: fn([u8; 2]) -> u16| {
            let (units, odd) = bytes.as_chunks();
            let whole = char::decode_utf16(units.iter().copied().map(order));
            whole.map(|c| c.unwrap_or('\0')).chain(odd.iter().map(|_| '\0')).collect()
        };
        match bytes {
            [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
            [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
            [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest
                .utf8_chunks()
                .flat_map(|chunk| {
                    [chunk.valid(), if chunk.invalid().is_empty() { "" } else { "\0" }]
                })
                .collect(),
        }
    }

    #[test]
    fn a_file_gives_its_very_characters_or_the_line_of_its_first_fault() {
        let text = "\u{feff}é\r\n\u{fffd} 🦀 \r\n \nold\rend";
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let samples: [Vec<u8>; 4] =
            [text.into(), text[3..].into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
        qpc_fuzz::fuzz("text", &samples, |bytes| {
            let text = characters(bytes).replace("\r\n", "\n").replace('\r', "\n");
            let fault = text.split('\n').position(|line| line.contains('\0'));
            assert_eq!(decode(bytes), fault.map_or(Ok(text), |at| Err(NotText { line: at + 1 })));
            let Ok(secret) = decode_secret(bytes) else { return false };
            assert!(secret.is_empty() || secret.split('\n').all(|line| !line.trim().is_empty()));
            true
        });
    }
}
