//! What the devices of a run do.

mod catch_up;
mod chat;
mod logins;
mod presence;

use crate::{Result, args::Workload, crowd::Crowd, meter::Meter, report::Report};

pub(crate) async fn run(workload: &Workload, crowd: &Crowd, meter: &Meter) -> Result<Report> {
    let of = |name| Report::of(name).with("transport", crowd.target.transport());
    match *workload {
        Workload::Pairs { ref pairs, mls } => {
            let report = of("pairs").with("pairs", pairs.pairs).with("mls", mls);
            if mls {
                chat::whole_clients(crowd, pairs).await?.run(pairs.pace, meter, report).await
            } else {
                chat::pairs(crowd, pairs).await?.run(pairs.pace, meter, report).await
            }
        }
        Workload::FanOut { devices, senders, pace, size } => {
            let senders = senders.min(devices);
            let report = of("fan-out").with("devices", devices).with("senders", senders);
            chat::group(crowd, devices, senders, size).await?.run(pace, meter, report).await
        }
        Workload::Idle { connections, seconds } => {
            presence::idle(crowd, connections, seconds, meter, of("idle")).await
        }
        Workload::Storm { connections, await_restart } => {
            presence::storm(crowd, connections, await_restart, of("storm")).await
        }
        Workload::Logins { accounts, pace } => {
            let report = of("logins").with("accounts", accounts);
            logins::load(crowd, accounts).await?.run(pace, meter, report).await
        }
        Workload::CatchUp { readers, messages, size } => {
            catch_up::run(crowd, (readers, messages), size, meter, of("catch-up")).await
        }
    }
}
