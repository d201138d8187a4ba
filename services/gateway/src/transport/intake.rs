//! Reads the UDP socket ahead of other work, but never far ahead of any one connection.
//!
//! quinn's one reader gives way after 50 µs, and in a busy gateway then waits behind every call. The
//! socket would overflow, and connections time out for their lost packets where calls should be refused.
//! What it has read waits in a queue for each connection, which has no bound of its own.

use std::{
    future::poll_fn,
    io,
    net::UdpSocket,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    task::{Context, Poll, Wake, Waker},
    time::Instant,
};

use futures::task::AtomicWaker;
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime};
use tokio::task::coop;

/// Some 3 ms of reading, after which even a flood leaves a turn to the rest.
const POLLS_PER_TURN: usize = 64;

type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Tokio, for one endpoint. The first task that an endpoint starts is its reader, and each later one is a connection's.
#[derive(Debug, Default)]
pub(super) struct Intake {
    has_reader: AtomicBool,
    reader: Arc<Reader>,
}

#[derive(Debug, Default)]
struct Reader {
    is_woken: AtomicBool,
    sleeper: AtomicWaker,
    /// Connections that have more packets than one turn takes. The reader waits for them.
    backlogs: AtomicUsize,
}

/// Counts among [`Reader::backlogs`] until it is dropped.
struct Backlog<'a>(&'a Arc<Reader>);

impl Runtime for Intake {
    fn spawn(&self, task: Task) {
        if self.has_reader.swap(true, SeqCst) {
            tokio::spawn(connection(task, self.reader.clone()));
        } else {
            tokio::spawn(in_long_turns(task, self.reader.clone()));
        }
    }

    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        TokioRuntime.new_timer(deadline)
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        TokioRuntime.wrap_udp_socket(socket)
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}

/// Polls `task` again at once when it gives way with work left.
async fn in_long_turns(mut task: Task, reader: Arc<Reader>) {
    let waker = Waker::from(reader.clone());
    poll_fn(|cx| {
        // While nobody is registered, a wake-up only leaves its mark.
        reader.sleeper.take();
        for _ in 0..POLLS_PER_TURN {
            reader.is_woken.store(false, SeqCst);
            if reader.backlogs.load(SeqCst) > 0 {
                break;
            } else if task.as_mut().poll(&mut Context::from_waker(&waker)).is_ready() {
                return Poll::Ready(());
            } else if !reader.is_woken.load(SeqCst) {
                break;
            }
        }
        reader.sleeper.register(cx.waker());
        if reader.is_woken.load(SeqCst) {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    })
    .await
}

/// Each packet takes one of the task's budget, so with none left there may be more packets.
async fn connection(mut task: Task, reader: Arc<Reader>) {
    let mut backlog = None;
    poll_fn(|cx| {
        let outcome = task.as_mut().poll(cx);
        if coop::has_budget_remaining() {
            backlog = None;
        } else {
            backlog.get_or_insert_with(|| Backlog::new(&reader));
            // The budget may have ended with the work, and then nothing else would.
            cx.waker().wake_by_ref();
        }
        outcome
    })
    .await
}

impl Wake for Reader {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        self.sleeper.wake();
    }
}

impl<'a> Backlog<'a> {
    fn new(reader: &'a Arc<Reader>) -> Self {
        reader.backlogs.fetch_add(1, SeqCst);
        Self(reader)
    }
}

impl Drop for Backlog<'_> {
    fn drop(&mut self) {
        if self.0.backlogs.fetch_sub(1, SeqCst) == 1 {
            self.0.wake_by_ref();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use quinn::Endpoint;
    use tokio::{
        runtime::Handle,
        sync::{mpsc, oneshot},
    };

    use super::*;

    #[tokio::test]
    async fn a_new_endpoint_has_started_one_task_which_is_taken_for_its_reader() {
        let (intake, socket) = (Arc::<Intake>::default(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let _endpoint = Endpoint::new(Default::default(), None, socket, intake.clone()).unwrap();
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 1);
        assert!(intake.has_reader.load(SeqCst));
    }

    #[tokio::test]
    async fn a_task_with_work_left_keeps_its_turn_up_to_the_limit_and_then_gets_another() {
        let polls = Arc::<AtomicUsize>::default();
        let counter = polls.clone();
        let mut turns = Box::pin(in_long_turns(
            Box::pin(poll_fn(move |cx| {
                cx.waker().wake_by_ref();
                let is_done = counter.fetch_add(1, SeqCst) == 3 * POLLS_PER_TURN;
                if is_done { Poll::Ready(()) } else { Poll::Pending }
            })),
            Arc::default(),
        ));
        assert!(turns.as_mut().now_or_never().is_none());
        assert_eq!(polls.load(SeqCst), POLLS_PER_TURN);
        turns.await;
    }

    #[tokio::test]
    async fn a_task_that_waits_is_polled_only_when_it_is_woken() {
        let (polls, (wake, mut woken)) = (Arc::<AtomicUsize>::default(), oneshot::channel());
        let counter = polls.clone();
        let turns = tokio::spawn(in_long_turns(
            Box::pin(poll_fn(move |cx| {
                counter.fetch_add(1, SeqCst);
                woken.poll_unpin(cx).map(drop)
            })),
            Arc::default(),
        ));
        tokio::task::yield_now().await;
        wake.send(()).unwrap();
        turns.await.unwrap();
        assert_eq!(polls.load(SeqCst), 2);
    }

    #[tokio::test]
    async fn a_flood_for_one_connection_is_read_no_faster_than_that_takes_it() {
        let (intake, (packets, mut queue)) = (Intake::default(), mpsc::unbounded_channel());
        let mut batches = 0..1000;
        intake.spawn(Box::pin(poll_fn(move |cx| {
            (0..32).for_each(|_| packets.send(()).unwrap());
            cx.waker().wake_by_ref();
            if batches.next().is_some() { Poll::Pending } else { Poll::Ready(()) }
        })));
        let (report, longest) = oneshot::channel();
        intake.spawn(Box::pin(async move {
            let mut longest = 0;
            while queue.recv().await.is_some() {
                longest = longest.max(queue.len());
            }
            report.send(longest).unwrap();
        }));
        assert!(longest.await.unwrap() <= 2 * 32 * POLLS_PER_TURN);
    }
}
