//! Conversations in which every device sends at a steady pace, and reads.

use std::{
    fmt,
    pin::pin,
    time::{Duration, Instant},
};

use futures::future::join_all;
use qpc_tests::{User, eventually, patiently};
use rand::{Rng, rngs::StdRng};
use tokio::time::{Interval, MissedTickBehavior, interval, sleep};

use super::{
    audit::{self, Witness},
    clients::{Reader, Sender},
};

/// Each sender is given a line this often, whatever has become of the last.
const BEAT: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(50);

pub(super) struct Traffic {
    readers: Vec<Reader>,
    members: Vec<Member>,
    /// Has no process running between faults, and so no connection, login or proof to live on.
    visitor: User,
    beats: Interval,
}

/// One device in one conversation.
struct Member {
    conversation: usize,
    reader: usize,
    sender: Sender,
}

/// How long it took from a fault's end.
#[derive(Clone, Copy, Debug)]
pub(super) struct Recovery {
    /// See [`Traffic::flow`].
    pub(super) chats: Duration,
    /// Until a new process had logged in, proved a key and had a message stored.
    pub(super) visitor: Duration,
}

impl Traffic {
    pub(super) fn new(visitor: User) -> Self {
        let mut beats = interval(BEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { readers: Vec::new(), members: Vec::new(), visitor, beats }
    }

    /// Adds a conversation: each of its devices, with the words that name it to that device's
    /// `send` and `history`, such as `["bob"]` or `["--group", "team"]`.
    pub(super) fn converse(&mut self, devices: &[(&User, &[&str])]) {
        let conversation = self.members.last().map_or(0, |member| member.conversation + 1);
        for (user, words) in devices {
            let known = self.readers.iter().position(|reader| reader.user.home() == user.home());
            let reader = known.unwrap_or_else(|| {
                self.readers.push(Reader::start(user));
                self.readers.len() - 1
            });
            let sender = Sender::start(self.members.len(), user, words);
            self.members.push(Member { conversation, reader, sender });
        }
    }

    /// Keeps the traffic going until `work` is done.
    pub(super) async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                value = &mut work => return value,
                _ = self.beats.tick() => self.offer().await,
            }
        }
    }

    pub(super) async fn run(&mut self, beats: u32) {
        for _ in 0..beats {
            self.offer().await;
            self.beats.reset();
            self.beats.tick().await;
        }
    }

    /// Like [`Traffic::run`], while nothing can be stored. So nothing may be acknowledged.
    pub(super) async fn stall(&mut self, beats: u32) {
        let marks = self.marks();
        self.run(beats).await;
        self.poll();
        for (member, mark) in self.members.iter().zip(marks) {
            assert_eq!(member.sender.acknowledged_from(mark), None, "acknowledged in an outage");
        }
    }

    /// Lines in quick succession. It ends at a random point of their way.
    pub(super) async fn burst(&mut self, dice: &mut StdRng) {
        for _ in 0..dice.gen_range(1..=3) {
            sleep(Duration::from_millis(dice.gen_range(1..30))).await;
            self.offer().await;
        }
    }

    /// Waits until a new line of every sender has been acknowledged, and shown on each other device.
    pub(super) async fn flow(&mut self) {
        self.flow_among(|_| true).await;
    }

    /// The same among the others, while the device of `away` can do nothing.
    pub(super) async fn flow_without(&mut self, away: &User) {
        self.flow_among(|reader| reader.user.home() != away.home()).await;
    }

    async fn flow_among(&mut self, counts: impl Fn(&Reader) -> bool) {
        let marks = self.marks();
        self.offer().await;
        let flows = async {
            loop {
                self.during(sleep(POLL)).await;
                self.poll();
                let has_passed = |(member, &mark): (&Member, &u64)| {
                    let line = member.sender.acknowledged_from(mark);
                    !counts(&self.readers[member.reader])
                        || line.is_some_and(|line| self.all_have_reached(member, line, &counts))
                };
                if self.members.iter().zip(&marks).all(has_passed) {
                    return;
                }
            }
        };
        patiently("traffic to flow", flows).await;
    }

    pub(super) async fn recover(&mut self) -> Recovery {
        let (ended, visitor) = (Instant::now(), self.visitor.clone());
        let visit = async {
            eventually("a visitor to get through", async || {
                let output = visitor.run(&["send", &visitor.name, "a note to myself"]).await;
                assert!([0, 4].contains(&output.code), "{output:?}");
                output.code == 0
            })
            .await;
            ended.elapsed()
        };
        let chat = async {
            self.flow().await;
            ended.elapsed()
        };
        let (chats, visitor) = tokio::join!(chat, visit);
        Recovery { chats, visitor }
    }

    pub(super) async fn kill_clients(&mut self) {
        let mut unanswered = 0;
        while unanswered == 0 {
            self.offer().await;
            let senders = join_all(self.members.iter_mut().map(|member| member.sender.kill()));
            let readers = join_all(self.readers.iter_mut().map(Reader::kill));
            unanswered = tokio::join!(senders, readers).0.into_iter().sum();
            self.members.iter_mut().for_each(|member| member.sender.restart());
            self.readers.iter_mut().for_each(Reader::restart);
        }
    }

    /// Lets all that is on its way arrive, and then checks the promises.
    pub(super) async fn finish(&mut self) {
        join_all(self.members.iter_mut().map(|member| member.sender.finish())).await;
        eventually("the last lines to be shown", async || {
            self.readers.iter_mut().for_each(Reader::poll);
            let has_arrived =
                |member| self.all_have_reached(member, member.sender.offered - 1, |_| true);
            self.members.iter().all(has_arrived)
        })
        .await;
        join_all(self.readers.iter_mut().map(Reader::finish)).await;

        for members in self.members.chunk_by(|one, next| one.conversation == next.conversation) {
            let witnesses = members.iter().map(async |member| Witness {
                sender: member.sender.id,
                accepted: member.sender.accepted.clone(),
                history: member.sender.history().await,
                runs: self.readers[member.reader].runs.clone(),
            });
            let witnesses = join_all(witnesses).await;
            audit::check(&witnesses).unwrap();
            let offered: u64 = members.iter().map(|member| member.sender.offered).sum();
            let accepted: usize = witnesses.iter().map(|witness| witness.accepted.len()).sum();
            let (shown, devices) = (witnesses[0].history.len(), members.len());
            println!("{offered} lines, {accepted} accepted, {shown} alike on {devices} devices");
        }
    }

    async fn offer(&mut self) {
        for member in &mut self.members {
            member.sender.offer().await;
        }
    }

    fn poll(&mut self) {
        self.members.iter_mut().for_each(|member| member.sender.poll());
        self.readers.iter_mut().for_each(Reader::poll);
    }

    /// Each sender's next line.
    fn marks(&self) -> Vec<u64> {
        self.members.iter().map(|member| member.sender.offered).collect()
    }

    fn all_have_reached(&self, from: &Member, line: u64, counts: impl Fn(&Reader) -> bool) -> bool {
        (self.members.iter())
            .filter(|other| other.conversation == from.conversation && other.reader != from.reader)
            .map(|other| &self.readers[other.reader])
            .all(|reader| !counts(reader) || reader.has_reached(from.sender.id, line))
    }
}

impl fmt::Display for Recovery {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (chats, visitor) = (self.chats.as_secs_f64(), self.visitor.as_secs_f64());
        write!(formatter, "chats back after {chats:>4.1} s, a new process after {visitor:>4.1} s")
    }
}
