//! The services, and the list of callers for each gRPC method.

use std::fmt;

use Service::{Auth, Cache, Delivery, Federation, Gateway, KeyTransparency};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Service {
    Gateway,
    Auth,
    Delivery,
    KeyTransparency,
    Cache,
    Federation,
}

impl Service {
    pub const ALL: [Self; 6] = [Gateway, Auth, Delivery, KeyTransparency, Cache, Federation];

    /// Those that serve gRPC and have tables.
    pub const BEHIND_GATEWAY: [Self; 5] = [Auth, Delivery, KeyTransparency, Cache, Federation];

    pub fn name(self) -> &'static str {
        match self {
            Gateway => "gateway",
            Auth => "auth",
            Delivery => "delivery",
            KeyTransparency => "key-transparency",
            Cache => "cache",
            Federation => "federation",
        }
    }

    /// The DNS name in the service's internal certificate, wherever the service runs.
    pub fn certificate_name(self) -> String {
        format!("{self}.qpc.internal")
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

const RULES: &[(&str, &[Service])] = &[
    ("ReadinessService/CheckReady", &[Gateway]),
    ("AuthService/GetChallenge", &[Gateway]),
    ("AuthService/StartRegistration", &[Gateway]),
    ("AuthService/FinishRegistration", &[Gateway]),
    ("AuthService/StartLogin", &[Gateway]),
    ("AuthService/FinishLogin", &[Gateway]),
    ("AuthService/AddDevice", &[Gateway]),
    ("AuthService/RevokeDevice", &[Gateway]),
    ("AuthService/UpdateAccount", &[Gateway]),
    ("AuthService/Recover", &[Gateway]),
    ("AuthService/Republish", &[Gateway, Federation]),
    ("AuthService/StartPasswordChange", &[Gateway]),
    ("AuthService/FinishPasswordChange", &[Gateway]),
    ("AuthService/IssueToken", &[Gateway]),
    ("AuthService/CheckToken", &[Gateway]),
    ("AuthService/WatchKeys", &[Gateway]),
    ("AuthService/ListDevices", &[Delivery]),
    ("AuthService/UploadKeyPackages", &[Gateway]),
    ("AuthService/CountKeyPackages", &[Gateway]),
    ("AuthService/ClaimKeyPackages", &[Gateway, Federation]),
    ("AuthService/GetList", &[Gateway]),
    ("AuthService/PutList", &[Gateway]),
    ("DeliveryService/Append", &[Gateway]),
    ("DeliveryService/AppendMany", &[Gateway]),
    ("DeliveryService/Commit", &[Gateway]),
    ("DeliveryService/Fetch", &[Gateway]),
    ("DeliveryService/SaveCursors", &[Gateway]),
    ("DeliveryService/ListLogs", &[Gateway]),
    ("DeliveryService/GetWelcome", &[Gateway]),
    ("DeliveryService/GetGroupInfo", &[Gateway]),
    ("DeliveryService/GetNotes", &[Gateway]),
    ("DeliveryService/ForgetAccount", &[Auth]),
    ("DeliveryService/Follow", &[Gateway]),
    ("DeliveryService/Host", &[Federation]),
    ("DeliveryService/WatchShared", &[Federation]),
    ("DeliveryService/ListBacklogs", &[Federation]),
    ("DeliveryService/ReadPages", &[Federation]),
    ("DeliveryService/SaveCopyCursors", &[Federation]),
    ("DeliveryService/StorePages", &[Federation]),
    ("DeliveryService/NoteGeneration", &[Federation]),
    ("KeyTransparencyService/Publish", &[Auth]),
    ("KeyTransparencyService/CheckLostProof", &[Auth]),
    ("KeyTransparencyService/Lookup", &[Gateway]),
    ("KeyTransparencyService/LookupMany", &[Gateway, Federation]),
    ("KeyTransparencyService/GetHistory", &[Gateway, Federation]),
    ("KeyTransparencyService/GetCheckpoints", &[Gateway, Federation]),
    ("KeyTransparencyService/GetEpochs", &[Gateway]),
    ("CacheService/BeginAttachment", &[Gateway]),
    ("CacheService/PutAttachmentPart", &[Gateway]),
    ("CacheService/FinishAttachment", &[Gateway]),
    ("CacheService/GetAttachmentPart", &[Gateway, Federation]),
    ("CacheService/DisownAttachments", &[Auth]),
    ("FederationService/Relay", &[Gateway, Delivery]),
    ("FederationService/CheckPeers", &[Delivery]),
    // Served on a port of their own, to other domains.
    ("PeerService/Greet", &[]),
    ("PeerService/Heartbeat", &[]),
    ("PeerService/Serve", &[]),
    ("PeerService/Copy", &[]),
];

/// The method's name and the services that may call it. A path with no rule is open to none.
pub fn method_rule(path: &str) -> Option<(&'static str, &'static [Service])> {
    let method = path.strip_prefix("/qpc.v1.")?;
    RULES.iter().copied().find(|&(name, _)| name == method)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_method_has_exactly_one_rule() {
        let paths = include!(concat!(env!("OUT_DIR"), "/paths.rs"));
        for path in paths {
            assert!(method_rule(path).is_some(), "{path} has no list of callers");
        }
        assert_eq!(paths.len(), RULES.len());
    }
}
