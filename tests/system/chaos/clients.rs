//! The `qpc` processes that make the traffic, and all that they have printed.

use qpc_tests::{Running, User};
use serde_json::Value;

use super::audit::Message;

/// One device's `send --lines` to one conversation. Its lines are its id and a count.
pub(super) struct Sender {
    pub(super) id: usize,
    user: User,
    conversation: Vec<String>,
    process: Process,
    /// How many lines it has been given, over all its processes.
    pub(super) offered: u64,
    /// The line that the next receipt is for.
    awaited: u64,
    /// What it reported as stored or as in the outbox.
    pub(super) accepted: Vec<Message>,
    acknowledged: Vec<u64>,
}

/// One device's `recv --follow`.
pub(super) struct Reader {
    pub(super) user: User,
    process: Process,
    /// What each of its processes showed.
    pub(super) runs: Vec<Vec<Message>>,
}

struct Process {
    running: Running,
    bytes_read: usize,
}

impl Sender {
    /// `conversation` is what names it to `send` and `history`.
    pub(super) fn start(id: usize, user: &User, conversation: &[&str]) -> Self {
        let conversation: Vec<_> = conversation.iter().map(|&word| word.to_owned()).collect();
        Self {
            id,
            process: Self::spawn(user, &conversation),
            user: user.clone(),
            conversation,
            offered: 0,
            awaited: 0,
            accepted: Vec::new(),
            acknowledged: Vec::new(),
        }
    }

    pub(super) async fn offer(&mut self) {
        self.process.running.write(format!("{} {}\n", self.id, self.offered)).await;
        self.offered += 1;
    }

    /// The first line from `number` on that the server has acknowledged.
    pub(super) fn acknowledged_from(&self, number: u64) -> Option<u64> {
        self.acknowledged.get(self.acknowledged.partition_point(|&line| line < number)).copied()
    }

    pub(super) fn poll(&mut self) {
        self.process.assert_running();
        self.take_receipts();
    }

    /// SIGKILL. Says how many lines it left with no receipt, which may or may not arrive.
    pub(super) async fn kill(&mut self) -> u64 {
        self.process.assert_running();
        self.process.running.kill().await;
        self.take_receipts();
        self.offered - self.awaited
    }

    pub(super) fn restart(&mut self) {
        (self.process, self.awaited) = (Self::spawn(&self.user, &self.conversation), self.offered);
    }

    /// Ends its input. All its lines must then be stored.
    pub(super) async fn finish(&mut self) {
        self.process.running.wait().await.ok();
        self.take_receipts();
        assert_eq!(self.awaited, self.offered, "sender {} left lines out", self.id);
    }

    pub(super) async fn history(&self) -> Vec<Message> {
        let history = self.user.command(&["--json", "history"]).args(&self.conversation);
        history.run().await.ok().json().iter().filter_map(message).collect()
    }

    fn take_receipts(&mut self) {
        for receipt in self.process.new_lines() {
            let id = receipt["id"].as_str().unwrap().to_owned();
            self.accepted.push(Message { id, sender: self.id, number: self.awaited });
            self.acknowledged.extend(receipt["queued"].is_null().then_some(self.awaited));
            self.awaited += 1;
        }
    }

    fn spawn(user: &User, conversation: &[String]) -> Process {
        Process::new(user.command(&["--json", "send", "--lines"]).args(conversation).spawn())
    }
}

impl Reader {
    pub(super) fn start(user: &User) -> Self {
        Self { user: user.clone(), process: Self::spawn(user), runs: vec![Vec::new()] }
    }

    /// Whether it has shown that line of the sender's, or a later one.
    pub(super) fn has_reached(&self, sender: usize, number: u64) -> bool {
        let latest = self.runs.iter().flatten().rfind(|message| message.sender == sender);
        latest.is_some_and(|message| message.number >= number)
    }

    pub(super) fn poll(&mut self) {
        self.process.assert_running();
        self.take_events();
    }

    pub(super) async fn kill(&mut self) {
        self.process.assert_running();
        self.process.running.kill().await;
        self.take_events();
    }

    pub(super) fn restart(&mut self) {
        self.process = Self::spawn(&self.user);
        self.runs.push(Vec::new());
    }

    pub(super) async fn finish(&mut self) {
        self.process.running.stop().await.ok();
        self.take_events();
    }

    fn take_events(&mut self) {
        let events = self.process.new_lines();
        self.runs.last_mut().unwrap().extend(events.iter().filter_map(message));
    }

    fn spawn(user: &User) -> Process {
        Process::new(user.spawn(&["--json", "recv", "--follow"]))
    }
}

impl Process {
    fn new(running: Running) -> Self {
        Self { running, bytes_read: 0 }
    }

    fn assert_running(&mut self) {
        assert!(!self.running.has_ended(), "a client gave up:\n{}", self.running.stderr());
    }

    fn new_lines(&mut self) -> Vec<Value> {
        let new = self.running.stdout_after(self.bytes_read);
        self.bytes_read += new.len();
        new.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// No fault here may cost a message, so an event that tells of trouble fails the test.
fn message(event: &Value) -> Option<Message> {
    let kind = event["type"].as_str().unwrap();
    assert!(!["gap", "undelivered", "warning"].contains(&kind), "a client showed {event}");
    (kind == "message").then(|| {
        let (sender, number) = event["text"].as_str().unwrap().split_once(' ').unwrap();
        let id = event["id"].as_str().unwrap().to_owned();
        Message { id, sender: sender.parse().unwrap(), number: number.parse().unwrap() }
    })
}
