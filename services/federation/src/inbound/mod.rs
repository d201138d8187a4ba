//! The port that other domains dial.

mod calls;
mod gate;
mod quota;

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::future::{BoxFuture, OptionFuture};
use governor::RateLimiter;
use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use qpc_link::Timing;
use qpc_runtime::{Source, listen, lock};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::OwnedSemaphorePermit,
    task::{AbortHandle, JoinSet},
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

pub(crate) use self::quota::Quota;
use crate::{Federation, handshake::Secured, peer::Peer};

/// Connections that have yet to prove a domain, in all and from one source. When all places are taken
/// the oldest gives way, so strangers cannot keep a peer out by holding on to them.
const STRANGERS: usize = 1024;
const STRANGERS_PER_SOURCE: usize = 64;
const CONNECTION_RATE: u32 = 50;

const CALLS_PER_CONNECTION: u32 = 128;
const STREAM_WINDOW_BYTES: u32 = 256 << 10;
const WINDOW_BYTES: u32 = 1 << 20;
const HEADER_BYTES: u32 = 8 * 1024;
const PING_PERIOD: Duration = Duration::from_secs(15);

/// How long a connection outlasts the key that it was proved with. Each replica of the peer dials
/// anew well within that, and a thief of the old key cannot.
const OLD_KEY_GRACE: Duration = Duration::from_secs(30);

/// One connection.
struct Caller {
    federation: Arc<Federation>,
    secured: Secured,
    /// Set once its greeting is believed.
    proved: OnceLock<(Arc<Peer>, OwnedSemaphorePermit)>,
    /// Set with `proved`.
    key_replaced: std::sync::Mutex<Option<BoxFuture<'static, ()>>>,
    has_greeted: std::sync::atomic::AtomicBool,
}

struct Stranger {
    source: Source,
    since: Instant,
    caller: Arc<OnceLock<Arc<Caller>>>,
    task: AbortHandle,
}

/// Returns once the service is told to stop and the calls in flight have ended.
pub(crate) async fn serve(federation: &Arc<Federation>, listener: TcpListener) {
    let (mut connections, mut strangers) = (JoinSet::new(), HashMap::<_, Stranger>::new());
    let (rate, mut stop) = (
        RateLimiter::keyed(qpc_runtime::quota(CONNECTION_RATE)),
        pin!(federation.context.stopping()),
    );
    let mut tidying = tokio::time::interval(PING_PERIOD);
    loop {
        let (stream, from) = tokio::select! {
            accepted = listen::accept(&listener) => accepted,
            Some(ended) = connections.join_next_with_id() => {
                strangers.remove(&ended.map_or_else(|error| error.id(), |(id, _)| id));
                continue;
            }
            _ = tidying.tick() => {
                rate.retain_recent();
                continue;
            }
            () = &mut stop => break,
        };
        let source = Source::from(from);
        strangers
            .retain(|_, it| it.caller.get().is_none_or(|caller| caller.proved.get().is_none()));
        if rate.check_key(&source).is_err()
            || strangers.values().filter(|it| it.source == source).count() >= STRANGERS_PER_SOURCE
        {
            federation.metrics.connection_hits.inc();
            continue;
        }
        if strangers.len() >= STRANGERS
            && let Some(oldest) =
                strangers.values().min_by_key(|it| it.since).map(|it| it.task.id())
        {
            strangers.remove(&oldest).inspect(|oldest| oldest.task.abort());
        }
        let caller = Arc::<OnceLock<_>>::default();
        let task = connections.spawn(serve_one(federation.clone(), stream, caller.clone()));
        strangers.insert(task.id(), Stranger { source, since: Instant::now(), caller, task });
    }
    drop(listener);
    while connections.join_next().await.is_some() {}
}

async fn serve_one(
    federation: Arc<Federation>,
    stream: TcpStream,
    slot: Arc<OnceLock<Arc<Caller>>>,
) -> Option<()> {
    let (greet_by, stop) =
        (Instant::now() + Timing::DEFAULT.handshake, federation.context.stopping());
    let stream = timeout_at(greet_by, federation.tls.acceptor.accept(stream)).await.ok()?.ok()?;
    let (secured, patience) =
        (Secured::of(stream.get_ref().1).ok()?, federation.config.shutdown_timeout / 4);
    let caller = slot.get_or_init(|| {
        let (proved, key_replaced, has_greeted) = Default::default();
        Caller { federation, secured, proved, key_replaced, has_greeted }.into()
    });
    let served = caller.clone();
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .max_concurrent_streams(CALLS_PER_CONNECTION)
        .max_header_list_size(HEADER_BYTES)
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES)
        .keep_alive_interval(PING_PERIOD)
        .serve_connection(
            TokioIo::new(stream),
            service_fn(move |request| gate::pass(served.clone(), request)),
        );
    let mut connection = pin!(connection);
    let welcome_ends = async {
        sleep_until(greet_by).await;
        if let Some((peer, _)) = caller.proved.get() {
            let replaced = OptionFuture::from(lock(&caller.key_replaced).take());
            let outdated = async {
                replaced.await;
                sleep(OLD_KEY_GRACE).await;
            };
            // The dialler replaces its connection before then, and so proves itself anew.
            let _ =
                timeout(Timing::DEFAULT.key_life, peer.gone.run_until_cancelled(outdated)).await;
        }
    };
    tokio::select! {
        _ = &mut connection => {}
        () = welcome_ends => {}
        () = stop => {
            connection.as_mut().graceful_shutdown();
            let _ = timeout(patience, connection).await;
        }
    }
    Some(())
}
