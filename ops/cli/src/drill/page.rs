//! The commands on a runbook's page.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use clap::ValueEnum;
use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag, TagEnd};
use qpc_runtime::Fatal;

/// Its commands become one argument, and Linux takes none over 128 KiB.
const MAX_BYTES: u64 = 64 * 1024;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Deployment {
    Dev,
    Compose,
    Kubernetes,
    Package,
}

pub(super) struct Page {
    pub(super) path: PathBuf,
    /// Each command is on the line that it has in the page, so that the shell's errors point there.
    pub(super) script: String,
}

impl Page {
    pub(super) fn read(path: &Path, deployment: Deployment) -> Result<Self, Fatal> {
        let refuse = |cause: String| Fatal::Config(format!("{}: {cause}", path.display()));
        let text = read_text(path).map_err(|error| refuse(error.to_string()))?;
        Ok(Self { path: path.into(), script: script(&text, deployment).map_err(refuse)? })
    }
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(bytes.len() as u64 <= MAX_BYTES, "a page has at most {MAX_BYTES} bytes");
    Ok(qpc_text::decode(&bytes)?)
}

/// Takes the blocks that are marked `sh`, or `sh` and a list that has `deployment`.
fn script(markdown: &str, deployment: Deployment) -> Result<String, String> {
    let markdown = &markdown.replace("\r\n", "\n").replace('\r', "\n");
    let line_at = |offset: usize| markdown[..offset].matches('\n').count();
    let (mut script, mut is_taken) = (String::new(), false);
    for (event, range) in Parser::new(markdown).into_offset_iter() {
        match event {
            Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(info))) => {
                let line = line_at(range.start) + 1;
                is_taken =
                    is_for(&info, deployment).map_err(|cause| format!("line {line}: {cause}"))?;
                let block = markdown[range].trim_end();
                // Its last command may have been cut short.
                if is_taken
                    && !(block.contains('\n') && (block.ends_with("```") || block.ends_with("~~~")))
                {
                    return Err(format!("line {line}: the block has no end"));
                }
                script += &"\n".repeat(line.saturating_sub(script.matches('\n').count()));
            }
            Event::Text(commands) if is_taken => script += &commands,
            Event::End(TagEnd::CodeBlock) => is_taken = false,
            _ => {}
        }
    }
    if script.trim().is_empty() {
        return Err("it has no block of commands for this deployment".into());
    }
    Ok(script)
}

fn is_for(info: &str, deployment: Deployment) -> Result<bool, String> {
    let mut words = info.split_whitespace();
    if words.next() != Some("sh") {
        return Ok(false);
    }
    let parse = |word| {
        Deployment::from_str(word, true)
            .map_err(|_| format!("{word:?} is none of dev, compose, kubernetes and package"))
    };
    let listed: Vec<_> = words.map(parse).collect::<Result<_, _>>()?;
    Ok(listed.is_empty() || listed.contains(&deployment))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_deployments_commands_are_taken_and_keep_their_lines() {
        let page = "`no`\n```sh\none\n```\n1. Then:\n\n   ```sh dev package\n   two \\\n     more\n   ```\n\
            ```sh compose\nno\n```\n```text\nno\n```\n\n    no\n\n<!--\n```sh\nno\n```\n-->";
        for page in [page.to_owned(), page.replace('\n', "\r\n")] {
            let script = script(&page, Deployment::Dev).unwrap();
            let lines: Vec<_> =
                (1..).zip(script.lines()).filter(|(_, line)| !line.is_empty()).collect();
            assert_eq!(lines, [(3, "one"), (8, "two \\"), (9, "  more")]);
        }
    }

    #[test]
    fn a_page_that_would_run_less_than_it_seems_to_is_refused() {
        for (page, cause) in [
            ("```sh\nok\n```\n```sh kubernets\nx\n```", "line 4: \"kubernets\""),
            ("```sh\nrm -r old/data", "no end"),
            ("```sh compose\nx\n```", "no block"),
            ("", "no block"),
        ] {
            assert!(script(page, Deployment::Dev).unwrap_err().contains(cause), "{page}");
        }
    }
}
