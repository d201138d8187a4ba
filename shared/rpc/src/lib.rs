//! The gRPC interfaces between services, who may call each method, and what travels with a call.

mod access;
mod caller;
mod status;

pub use access::{Service, method_rule};
pub use caller::{CallerDevice, caller, caller_device, on_behalf_of};
pub use generated::{
    auth_service_client::AuthServiceClient,
    auth_service_server::{AuthService, AuthServiceServer},
    cache_service_client::CacheServiceClient,
    cache_service_server::{CacheService, CacheServiceServer},
    delivery_service_client::DeliveryServiceClient,
    delivery_service_server::{DeliveryService, DeliveryServiceServer},
    federation_service_client::FederationServiceClient,
    federation_service_server::{FederationService, FederationServiceServer},
    key_transparency_service_client::KeyTransparencyServiceClient,
    key_transparency_service_server::{KeyTransparencyService, KeyTransparencyServiceServer},
    peer_service_client::PeerServiceClient,
    peer_service_server::{PeerService, PeerServiceServer},
    readiness_service_client::ReadinessServiceClient,
    readiness_service_server::{ReadinessService, ReadinessServiceServer},
};
pub use status::{from_status, to_status};

#[allow(unreachable_pub, unused_qualifications, clippy::unwrap_used)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/qpc.v1.rs"));
}
