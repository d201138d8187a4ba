//! The services, and the list of callers for each gRPC method.

use std::fmt;

use Service::{Auth, Cache, Delivery, Gateway, KeyTransparency};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Service {
    Gateway,
    Auth,
    Delivery,
    KeyTransparency,
    Cache,
}

impl Service {
    pub const ALL: [Self; 5] = [Gateway, Auth, Delivery, KeyTransparency, Cache];

    /// Those that serve gRPC and have tables.
    pub const BEHIND_GATEWAY: [Self; 4] = [Auth, Delivery, KeyTransparency, Cache];

    pub fn name(self) -> &'static str {
        match self {
            Gateway => "gateway",
            Auth => "auth",
            Delivery => "delivery",
            KeyTransparency => "key-transparency",
            Cache => "cache",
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
    ("AuthService/StartPasswordChange", &[Gateway]),
    ("AuthService/FinishPasswordChange", &[Gateway]),
    ("AuthService/IssueToken", &[Gateway]),
    ("AuthService/CheckToken", &[Gateway]),
    ("AuthService/ListDevices", &[Delivery]),
    ("AuthService/UploadKeyPackages", &[Gateway]),
    ("AuthService/CountKeyPackages", &[Gateway]),
    ("AuthService/ClaimKeyPackages", &[Gateway]),
    ("AuthService/GetList", &[Gateway]),
    ("AuthService/PutList", &[Gateway]),
    ("DeliveryService/Append", &[Gateway]),
    ("DeliveryService/Commit", &[Gateway]),
    ("DeliveryService/Fetch", &[Gateway]),
    ("DeliveryService/SaveCursors", &[Gateway]),
    ("DeliveryService/ListLogs", &[Gateway]),
    ("DeliveryService/GetWelcome", &[Gateway]),
    ("DeliveryService/GetGroupInfo", &[Gateway]),
    ("DeliveryService/GetNotes", &[Gateway]),
    ("DeliveryService/ForgetAccount", &[Auth]),
    ("DeliveryService/Follow", &[Gateway]),
    ("KeyTransparencyService/Publish", &[Auth]),
    ("KeyTransparencyService/Lookup", &[Gateway]),
    ("KeyTransparencyService/LookupMany", &[Gateway]),
    ("KeyTransparencyService/GetHistory", &[Gateway]),
    ("KeyTransparencyService/GetCheckpoints", &[Gateway]),
    ("KeyTransparencyService/GetEpochs", &[Gateway]),
    ("CacheService/BeginAttachment", &[Gateway]),
    ("CacheService/PutAttachmentPart", &[Gateway]),
    ("CacheService/FinishAttachment", &[Gateway]),
    ("CacheService/GetAttachmentPart", &[Gateway]),
    ("CacheService/DisownAttachments", &[Auth]),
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
