//! Decodes text files as editors save them. Every file that a person writes is read through here.

use encoding_rs::{Encoding, UTF_8};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8; save the file as UTF-8")]
pub struct NotText {
    pub line: usize,
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Drops the mark, and ends lines with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // NUL is valid UTF-8, but in a text file it means UTF-16 without its mark.
    if let Some(at) = text.find(|c| c == '\0' || (malformed && c == char::REPLACEMENT_CHARACTER)) {
        return Err(NotText { line: text[..at].matches('\n').count() + 1 });
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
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
