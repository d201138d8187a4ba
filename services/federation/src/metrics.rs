//! What federation reports. A label may name a peer, of which there is a bounded number.

use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};
use qpc_identity::Domain;
use qpc_link::State;
use qpc_runtime::Metrics;
use qpc_wire::pb;

use crate::link;

pub(crate) struct FederationMetrics {
    pub(crate) sent: IntCounter,
    pub(crate) refused_pages: IntCounter,
    pub(crate) refused_greetings: IntCounter,
    pub(crate) connection_hits: IntCounter,
    pub(crate) quota_hits: IntCounter,
    relays: IntCounterVec,
    state: IntGaugeVec,
    backlog: IntGaugeVec,
    lag: IntGaugeVec,
}

impl FederationMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            sent: metrics.counter("qpc_federation_sent_total", "Entries that peers have taken into their copies."),
            refused_pages: metrics.counter("qpc_federation_refused_pages_total", "Pages that a peer did not take."),
            refused_greetings: metrics.counter("qpc_federation_refused_greetings_total", "Callers that were no peer, or failed to prove it."),
            connection_hits: metrics.rate_limit_hits("peer_connections"),
            quota_hits: metrics.rate_limit_hits("peer_quota"),
            relays: metrics.counters("qpc_federation_relays_total", "Calls passed on to peers.", &["outcome"]),
            state: metrics.gauges("qpc_federation_link_state", "1 for the state that this replica's link to a peer is in.", &["peer", "state"]),
            backlog: metrics.gauges("qpc_federation_backlog_entries", "Entries that a peer has yet to copy. One replica reports each peer, and the others 0.", &["peer"]),
            lag: metrics.gauges("qpc_federation_lag_seconds", "How long the oldest of those has waited.", &["peer"]),
        }
    }

    pub(crate) fn count_relay(&self, is_answered: bool) {
        self.relays
            .with_label_values(&[if is_answered { "answered" } else { "unreachable" }])
            .inc();
    }

    pub(crate) fn report(&self, peer: &Domain, now: State, backlog: Option<&pb::Backlog>) {
        for state in link::STATES {
            self.state
                .with_label_values(&[peer.as_str(), link::name(state)])
                .set((state == now).into());
        }
        self.backlog
            .with_label_values(&[peer.as_str()])
            .set(backlog.map_or(0, |it| it.entries.cast_signed()));
        self.lag
            .with_label_values(&[peer.as_str()])
            .set(backlog.map_or(0, |it| it.lag_seconds.cast_signed()));
    }

    pub(crate) fn forget(&self, peer: &Domain) {
        for state in link::STATES {
            let _ = self.state.remove_label_values(&[peer.as_str(), link::name(state)]);
        }
        let _ = self.backlog.remove_label_values(&[peer.as_str()]);
        let _ = self.lag.remove_label_values(&[peer.as_str()]);
    }
}
