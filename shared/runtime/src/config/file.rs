//! Reads a TOML or YAML file into dotted keys and their values.

use std::{fs::File, io::Read, path::Path};

use serde_json::Value;

const MAX_BYTES: u64 = 1 << 20;

/// Errors give a line but never quote it, since it may hold a secret.
pub(super) fn read(path: &Path) -> Result<Vec<(String, Value)>, String> {
    let text = read_text(path, qpc_text::decode)?;
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
    let tree = match extension.as_str() {
        "toml" => parse_toml(&text),
        "yaml" | "yml" | "json" => parse_yaml(&text),
        _ => parse_toml(&text)
            .or_else(|error| parse_yaml(&text).ok().filter(Value::is_object).ok_or(error)),
    };
    let mut values = Vec::new();
    match tree.map_err(|error| format!("{}: {error}", path.display()))? {
        Value::Null => {}
        Value::Object(table) => {
            table.into_iter().for_each(|(key, value)| flatten(key, value, &mut values))
        }
        _ => return Err(format!("{}: expected settings as `key: value` lines", path.display())),
    }
    Ok(values)
}

pub(super) fn read_text(
    path: &Path,
    decode: fn(&[u8]) -> Result<String, qpc_text::NotText>,
) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("{} is larger than 1 MiB", path.display()));
    }
    decode(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}

fn parse_toml(text: &str) -> Result<Value, String> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("line {}: {}", before.matches('\n').count() + 1, error.message())
    })
}

fn parse_yaml(text: &str) -> Result<Value, String> {
    // Unlike a JSON tree, a YAML tree refuses a key that stands twice.
    let mut tree: serde_yaml::Value =
        serde_yaml::from_str(text).map_err(|error| error.to_string())?;
    tree.apply_merge().map_err(|error| error.to_string())?;
    serde_json::to_value(tree).map_err(|error| error.to_string())
}

fn flatten(key: String, value: Value, values: &mut Vec<(String, Value)>) {
    match value {
        Value::Object(table) if !table.is_empty() => {
            table
                .into_iter()
                .for_each(|(inner, value)| flatten(format!("{key}.{inner}"), value, values));
        }
        Value::Object(_) => values.push((key, Value::Null)),
        value => values.push((key, value)),
    }
}
