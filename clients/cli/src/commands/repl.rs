//! `repl`: a line-based shell. Messages appear as they come, above the line being typed.

use std::{
    cell::RefCell,
    io::{self, IsTerminal},
    path::PathBuf,
};

use futures::{StreamExt, future::LocalBoxFuture, stream::FuturesUnordered};
use qpc_sdk::{Client, Overwrite};
use rustyline::{DefaultEditor, ExternalPrinter, error::ReadlineError};
use tokio::sync::mpsc;

use super::{Target, file, group, history, recv};
use crate::{
    failure::{Failure, Result},
    output::{self, Item, Meter, Output},
};

const HELP: &str = "\
/to NAME          write to NAME from now on
/send NAME TEXT   send one message to NAME
/file PATH        send a file
/save ID PATH     save the file of message ID
/group GROUP      write to GROUP from now on
/groups           list your groups
/members [GROUP]  list a group's members
/history [NAME]   show a conversation
/key [NAME]       look an account up, and check the proof
/whoami           show this account and device
/quit             leave, as does Ctrl-D
Any other line is sent. Start it with // to send a leading /.
";

pub(super) async fn run(client: &Client, out: Output, peer: Option<String>) -> Result {
    let interactive = io::stdin().is_terminal();
    let mut editor = DefaultEditor::new().map_err(terminal_failure)?;
    let printer = RefCell::new(editor.create_external_printer().ok().filter(|_| interactive));
    let print = |text: String| match &mut *printer.borrow_mut() {
        Some(printer) => printer.print(text).map_err(terminal_failure),
        None => output::write_out(text.as_bytes()),
    };
    if interactive {
        output::write_out(
            format!("You are {}. /help lists the commands.\n", client.address()).as_bytes(),
        )?;
    }
    let mut shell =
        Shell { client, out, peer: None, interactive, transfers: FuturesUnordered::new() };
    if let Some(peer) = peer {
        shell.obey(&format!("/to {peer}")).await?;
    }

    let (prompts, mut lines) = read_lines(editor);
    let (mut listener, watcher) = (client.listen(), client.listen());
    let mut outages = std::pin::pin!(recv::report_outages(&watcher, |text| {
        // The printer keeps the line being typed whole; a pipe gets warnings on standard error.
        if interactive {
            drop(print(output::complaint("warning", text)))
        } else {
            output::complain("warning", text)
        }
    }));
    // A script learns from the exit code that one of its lines failed.
    let mut failed = None;
    let _ = prompts.send(shell.prompt()).await;
    let converse = async {
        loop {
            tokio::select! {
                unread = listener.next() => recv::show(client, out, unread?, print).await?,
                () = &mut outages => {}
                Some(outcome) = shell.transfers.next() => note(outcome, &mut failed),
                line = lines.recv() => {
                    let Some(line) = line.transpose()?.filter(|line| !["/quit", "/exit"].contains(&line.trim())) else { return Ok(()) };
                    note(shell.obey_beside_transfers(&line, &mut failed).await, &mut failed);
                    let _ = prompts.send(shell.prompt()).await;
                }
            }
        }
    };
    let ending: Result = converse.await;
    if interactive && !shell.transfers.is_empty() {
        output::complain("note", "waiting for files on their way; Ctrl-C cancels them");
    }
    while let Some(outcome) = shell.transfers.next().await {
        note(outcome, &mut failed);
    }
    if interactive || ending.is_err() {
        return ending;
    }
    let caught_up = listener.connected().await;
    recv::drain(client, out).await?;
    failed.map_or_else(
        || Ok(caught_up?),
        |failure| Err(failure.note("this was the last line that failed")),
    )
}

fn note(outcome: Result, failed: &mut Option<Failure>) {
    if let Err(failure) = outcome {
        output::complain("error", &failure);
        *failed = Some(failure);
    }
}

struct Shell<'a> {
    client: &'a Client,
    out: Output,
    /// Where lines go, and what the prompt calls it.
    peer: Option<(Target, String)>,
    interactive: bool,
    /// They run beside the lines that follow.
    transfers: FuturesUnordered<LocalBoxFuture<'a, Result>>,
}

impl Shell<'_> {
    /// A transfer may hold a conversation's turn, which the line could wait for.
    async fn obey_beside_transfers(&mut self, line: &str, failed: &mut Option<Failure>) -> Result {
        let mut running = std::mem::take(&mut self.transfers);
        let outcome = {
            let mut obeying = std::pin::pin!(self.obey(line));
            loop {
                tokio::select! {
                    outcome = &mut obeying => break outcome,
                    Some(outcome) = running.next() => note(outcome, failed),
                }
            }
        };
        self.transfers.extend(running);
        outcome
    }

    async fn obey(&mut self, line: &str) -> Result {
        let Some(command) = line.strip_prefix('/').filter(|rest| !rest.starts_with('/')) else {
            let text = line.strip_prefix('/').unwrap_or(line);
            return if text.trim().is_empty() {
                Ok(())
            } else {
                self.send(&self.chosen("", Target::Person)?, text).await
            };
        };
        let (client, out) = (self.client, self.out);
        match first_word(command) {
            ("help", _) => output::write_out(HELP.as_bytes()),
            ("whoami", _) => out.print(Item::identity(client, &client.account().await?)),
            ("key", name) => match self.chosen(name, Target::Person)? {
                Target::Person(name) => out.print(Item::proved(&client.check_key(&name).await?)),
                Target::Group(_) => Err(Failure::usage("/key takes a name")),
            },
            ("history", name) => history(client, out, &self.chosen(name, Target::Person)?).await,
            ("groups", _) => group::list(client, out).await,
            ("members", name) => match self.chosen(name, Target::Group)? {
                Target::Group(name) => group::members(client, out, &name).await,
                Target::Person(_) => Err(Failure::usage("/members takes a group")),
            },
            ("group", name) => {
                self.peer = None;
                let group = client.find_group(name).await?;
                self.peer =
                    Some((Target::Group(group.id.to_string()), output::group_label(&group)));
                Ok(())
            }
            ("send", rest) => match first_word(rest) {
                (_, "") => Err(Failure::usage("/send takes a name and a message")),
                (name, text) => self.send(&Target::Person(name.into()), text).await,
            },
            ("file", "") => Err(Failure::usage("/file takes a path")),
            ("file", path) => {
                let to = self.chosen("", Target::Person)?.find(client).await?;
                let path = PathBuf::from(path.trim_end());
                self.transfers.push(Box::pin(async move {
                    file::send(client, out, &to, &path, "", Meter::hidden()).await
                }));
                Ok(())
            }
            ("save", rest) => match first_word(rest) {
                (_, "") => Err(Failure::usage("/save takes a message's id and a path")),
                (id, path) => {
                    let id = crate::args::message_id(id).map_err(Failure::usage)?;
                    let path = PathBuf::from(path.trim_end());
                    self.transfers.push(Box::pin(async move {
                        file::download(client, out, id, None, &path, Overwrite::No, Meter::hidden())
                            .await
                    }));
                    Ok(())
                }
            },
            ("to", "") => Err(Failure::usage("/to takes a name")),
            ("to", name) => {
                // After a mistyped name, the next line must not go to the person before.
                self.peer = None;
                let name = match client.check_key(name).await {
                    Err(error) if error.kind() == qpc_sdk::ErrorKind::Unreachable => {
                        name.trim().to_owned()
                    }
                    outcome => outcome?.address.to_string(),
                };
                self.peer = Some((Target::Person(name.clone()), name));
                Ok(())
            }
            (unknown, _) => {
                Err(Failure::usage(format!("there is no command /{unknown}; /help lists them")))
            }
        }
    }

    async fn send(&self, to: &Target, text: &str) -> Result {
        let id = self.client.send_in(&to.find(self.client).await?, vec![text.into()]).await?[0];
        if self.interactive { Ok(()) } else { self.out.print(Item::sent(id)) }
    }

    /// Whom a command names, or else where lines go.
    fn chosen(&self, name: &str, kind: fn(String) -> Target) -> Result<Target> {
        let named = (!name.is_empty()).then(|| kind(name.to_owned()));
        named
            .or_else(|| self.peer.clone().map(|(target, _)| target))
            .ok_or_else(|| Failure::usage("nobody is chosen yet; type /to NAME or /group GROUP"))
    }

    fn prompt(&self) -> String {
        if self.interactive {
            format!("{}> ", self.peer.as_ref().map_or("qpc", |(_, label)| label))
        } else {
            String::new()
        }
    }
}

/// Reads one line for each prompt, on a thread of its own, until the input ends.
fn read_lines(mut editor: DefaultEditor) -> (mpsc::Sender<String>, mpsc::Receiver<Result<String>>) {
    let ((prompts, mut next_prompt), (sender, lines)) =
        (mpsc::channel::<String>(1), mpsc::channel(1));
    std::thread::spawn(move || {
        while let Some(prompt) = next_prompt.blocking_recv() {
            let line = match editor.readline(&prompt) {
                Err(ReadlineError::Eof) => return,
                Err(ReadlineError::Interrupted) => Ok(String::new()),
                // Kept in memory only: a history file would hold messages in the clear.
                line => line
                    .inspect(|line| drop(editor.add_history_entry(line)))
                    .map_err(terminal_failure),
            };
            if sender.blocking_send(line).is_err() {
                return;
            }
        }
    });
    (prompts, lines)
}

fn first_word(text: &str) -> (&str, &str) {
    text.trim_start()
        .split_once(char::is_whitespace)
        .map_or((text.trim(), ""), |(word, rest)| (word, rest.trim_start()))
}

fn terminal_failure(error: ReadlineError) -> Failure {
    Failure::Io("use the terminal", io::Error::other(error))
}
