//! The server, ejabberd and bare PostgreSQL take turns at the same work.

use std::path::Path;

use anyhow::Result;

use crate::{
    chart::{self, Panel},
    contenders::{Ejabberd, Ground, Ours},
    scores::{Rounds, Scores},
};

pub(crate) const ROUNDS: usize = 3;
pub(crate) const PAIRS: u32 = 64;
pub(crate) const RATE: &str = "messages_per_second";
const CPU: &str = "cpu_us_per_message";

#[derive(Default)]
struct Side {
    full: Rounds,
    alone: Rounds,
    /// At ejabberd's highest rate.
    paced: Rounds,
}

pub(crate) async fn run(scores: &mut Scores) -> Result<()> {
    let ([mut quic, mut tcp, mut peer], mut limit) = (<[Side; 3]>::default(), Rounds::default());
    let (full, alone) = (format!("--pairs {PAIRS}"), "--pairs 1 --seconds 4");
    for _ in 0..ROUNDS {
        let ejabberd = Ejabberd::start(PAIRS).await;
        let report = ejabberd.bench(&format!("xmpp {full}")).await;
        let paced = format!("{full} --rate {:.0}", crate::scores::figure(&report, RATE));
        peer.full.add("ejabberd", report);
        peer.alone.add("ejabberd, one pair", ejabberd.bench(&format!("xmpp {alone}")).await);
        drop(ejabberd);

        for (transport, side) in [("quic", &mut quic), ("tcp", &mut tcp)] {
            let ours = Ours::start().await;
            let bench =
                async |load| ours.bench(&format!("pairs --transport {transport} {load}")).await;
            side.full.add("qpc", bench(&full[..]).await);
            side.alone.add("qpc, one pair", bench(alone).await);
            side.paced.add("qpc, at ejabberd's rate", bench(&paced).await);
        }
        limit.add("PostgreSQL", Ground::start().await.bench(&format!("postgres {full}")).await);
    }

    // ejabberd's own p99 is that of its closed loop. At that rate, fixed, it would have no room to catch up.
    let ratio = |ours: &Rounds, theirs: &Rounds, name| ours.median(name) / theirs.median(name);
    for (transport, side) in [("QUIC", &quic), ("TCP", &tcp)] {
        let of = |what: &str| format!("{what} over {transport}, as a multiple of ejabberd's");
        scores.at_least(&of("messages a second"), ratio(&side.full, &peer.full, RATE), 5.0);
        scores.at_most(&of("CPU per message"), ratio(&side.full, &peer.full, CPU), 0.2);
        scores.at_most(
            &of("p99 at ejabberd's rate"),
            ratio(&side.paced, &peer.full, "p99_ms"),
            0.2,
        );
        let left_out = side.paced.sum("refused") + side.paced.sum("unsent");
        scores.at_most(&format!("sends over {transport} that this p99 leaves out"), left_out, 0.0);
        scores.at_most(&of("one pair's median"), ratio(&side.alone, &peer.alone, "p50_ms"), 1.0);
    }

    let panel = |title, name, rounds: &[&Rounds]| Panel {
        title,
        figures: rounds.iter().map(|rounds| rounds.median(name)).collect(),
    };
    let full = [&quic.full, &tcp.full, &peer.full, &limit];
    let panels = [
        panel("Messages a second, 64 pairs", RATE, &full),
        panel("Server and database CPU per message, µs", CPU, &full),
        panel(
            "p99 at ejabberd's highest rate, ms",
            "p99_ms",
            &[&quic.paced, &tcp.paced, &peer.full],
        ),
        panel("Median latency of one pair, ms", "p50_ms", &[&quic.alone, &tcp.alone, &peer.alone]),
    ];
    panels.iter().for_each(|panel| println!("{}: {:?}", panel.title, panel.figures));
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/throughput.svg");
    Ok(std::fs::write(file, chart::draw(&panels))?)
}
