//! The workload `pairs`, on what quicprochat is compared with.

mod postgres;
mod xmpp;

use crate::{
    Result,
    args::{Options, Peer},
    meter::Meter,
    report::Report,
    target::Target,
};

pub(crate) async fn run(options: &Options, peer: &Peer) -> Result<Report> {
    let meter = Meter::new(options).await?;
    match peer {
        Peer::Xmpp { pairs, password } => {
            let target = Target::other(options, xmpp::ALPN).await?;
            let report = Report::of("xmpp").with("pairs", pairs.pairs);
            xmpp::load(&target, pairs, password).await?.run(pairs.pace, &meter, report).await
        }
        Peer::Postgres { pairs, database_url } => {
            let report = Report::of("postgres").with("pairs", pairs.pairs);
            postgres::run(database_url, pairs, &meter, report).await
        }
    }
}
