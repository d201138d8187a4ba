//! The command lines in the runbooks and the docs use subcommands and flags that exist.

use std::collections::HashMap;

use qpc_tests::Program;

use crate::{assert_none, markdown::pages};

const PROGRAMS: [&str; 4] = ["qpc", "qpc-bench", "qpc-ops", "qpc-server"];

/// What `--help` prints for a program and its subcommands, or `None` if that fails.
#[derive(Default)]
struct Help(HashMap<Vec<String>, Option<String>>);

#[tokio::test]
async fn pages_name_only_subcommands_and_flags_that_exist() {
    let (mut help, mut problems) = (Help::default(), Vec::new());
    for page in pages() {
        let blocks = page.blocks().filter(|(language, _)| ["sh", ""].contains(language));
        // The protocol's labels, such as `qpc note v1`, are no commands.
        let spans =
            page.spans().filter(|span| !span.ends_with(" v1")).map(|span| span.replace('\n', " "));
        for code in blocks.map(|(_, code)| code.to_owned()).chain(spans) {
            for line in command_lines(&code) {
                if let Some(word) = help.unknown_word(&line).await {
                    problems.push(format!("{page}: {word} is unknown in `{}`", line.join(" ")));
                }
            }
        }
    }
    assert_none(problems);
}

#[tokio::test]
async fn a_wrong_word_is_found_wherever_a_command_stands() {
    let mut help = Help::default();
    for (code, wrong) in [
        ("qpc --home peer send bob --file a # qpc nonsense", None),
        ("qpc-ops --config FILE COMMAND; journalctl -u qpc-server -e", None),
        ("A=1 qpc --home alice shout", Some("shout")),
        ("sudo -u qpc qpc-server dev \\\n  [--spit]", Some("--spit")),
        ("cat card | docker compose run --rm -T ops peer ban", Some("ban")),
        ("key=$(qpc-ops cache-key create ci --for=1d)", Some("--for")),
    ] {
        let [line] = command_lines(code).try_into().unwrap();
        assert_eq!(help.unknown_word(&line).await.as_deref(), wrong, "{code}");
    }
}

/// The words of each command in `code` that runs one of our programs.
fn command_lines(code: &str) -> Vec<Vec<String>> {
    let code = code.replace("\\\n", " ");
    let lines = code.lines().filter_map(|line| line.split(" #").next());
    let ours = |command: &str| {
        let words = command.split_whitespace().map(|word| word.trim_matches(['[', ']', '\\']));
        let words = Vec::from_iter(words.skip_while(|word| word.contains('=')));
        let (program, arguments) = match &words[..] {
            ["docker", "compose", rest @ ..] if rest.contains(&"run") => {
                ("qpc-ops", &rest[rest.iter().position(|&word| word == "ops")? + 1..])
            }
            ["runuser", "-u", _, "--", program, rest @ ..]
            | ["docker", "exec", _, program, rest @ ..]
            | ["sudo", "-u", _, program, rest @ ..]
            | ["sudo", program, rest @ ..]
            | [program, rest @ ..] => (program.rsplit('/').next()?, rest),
            [] => return None,
        };
        let line = [program].into_iter().chain(arguments.iter().copied());
        PROGRAMS.contains(&program).then(|| line.map(String::from).collect())
    };
    lines.flat_map(|line| line.split(['|', '&', ';', '(', ')', '>'])).filter_map(ours).collect()
}

impl Help {
    async fn unknown_word(&mut self, line: &[String]) -> Option<String> {
        let (mut command, mut words) = (line[..1].to_vec(), line[1..].iter());
        while let Some(word) = words.next().filter(|&word| word != "--") {
            let help = self.of(&command).await.expect("a program prints its help");
            if word.starts_with("--") {
                let flag = word.split('=').next()?;
                let is_flag = |it: &&str| it.split(['[', ',', '.']).next() == Some(flag);
                let options = help.lines().filter(|line| line.trim_start().starts_with('-'));
                let mut usage = options.flat_map(|line| line.split_whitespace().take(3));
                if !usage.any(|it| is_flag(&it)) {
                    return Some(flag.to_owned());
                }
                if flag == word && usage.next().is_some_and(|next| next.starts_with('<')) {
                    words.next();
                }
            } else if help.contains("\nCommands:") && !word.starts_with('-') {
                // A placeholder, after which nothing can be checked.
                if !word.starts_with(|c: char| c.is_lowercase()) {
                    break;
                }
                command.push(word.clone());
                if self.of(&command).await.is_none() {
                    return Some(word.clone());
                }
            }
        }
        None
    }

    async fn of(&mut self, command: &[String]) -> Option<String> {
        if !self.0.contains_key(command) {
            let program = Program::new(Program::built(&command[0]));
            let output = program.args(&command[1..]).arg("--help").run().await;
            self.0.insert(command.to_vec(), (output.code == 0).then_some(output.stdout));
        }
        self.0[command].clone()
    }
}
