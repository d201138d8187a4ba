//! The file `env`, which a shell sources.

use std::{collections::BTreeMap, fs, io, path::Path};

use anyhow::Context as _;

use crate::{Folder, folder};

pub const FILE: &str = "env";

pub fn write(folder: &Folder, variables: &[(&str, &str)]) -> anyhow::Result<()> {
    let lines = variables.iter().map(|(name, value)| format!("export {name}={}\n", quote(value)));
    folder::write(&folder.join(FILE), &lines.collect::<String>())
}

/// Changes one variable, and leaves the other lines as they are.
pub fn set(folder: &Path, name: &str, value: &str) -> anyhow::Result<()> {
    let (path, start) = (folder.join(FILE), format!("export {name}="));
    let old =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let line = |line: &str| match line.starts_with(&start) {
        true => format!("{start}{}\n", quote(value)),
        false => format!("{line}\n"),
    };
    folder::write(&path, &old.lines().map(line).collect::<String>())
}

pub fn read(folder: &Path) -> io::Result<BTreeMap<String, String>> {
    Ok(parse(&fs::read_to_string(folder.join(FILE))?))
}

/// As one word of a shell.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn parse(text: &str) -> BTreeMap<String, String> {
    let variable = |line: &str| {
        let (name, value) = line.strip_prefix("export ")?.split_once("='")?;
        Some((name.to_owned(), value.strip_suffix('\'')?.replace(r"'\''", "'")))
    };
    text.lines().filter_map(variable).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_read_as_it_was_quoted() {
        for value in ["", "/home/o'neil/my stack/ca.pem", "a='b'", r"'\''"] {
            assert_eq!(parse(&format!("export NAME={}\n", quote(value)))["NAME"], value);
        }
    }
}
