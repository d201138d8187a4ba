//! The certificate that clients see, and the CA between services.

use std::fs;

use qpc_rpc::ReadinessServiceClient;
use qpc_tests::{Credentials, Service, Stack, Transport, Wire, eventually};
use qpc_tls::{Authority, Trust};
use qpc_wire::pb;

use super::Keys;

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_new_certificate_keeps_the_ca_and_open_connections_and_a_new_ca_can_be_handed_out_first()
{
    let stack = Stack::start().await;
    let (keys, first_ca) = (Keys::of(&stack), stack.trust());
    let accepts = async |trust: &Trust| {
        Wire::connect(Transport::Quic, stack.address(), "localhost", trust).await.is_ok()
    };
    let open = [stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await];
    let pin = Trust::Certificates(vec![open[0].certificate().clone()]);

    assert!(keys.rotate("tls").await["notes"].to_string().contains("pins"));
    assert_eq!((stack.trust(), accepts(&first_ca).await), (first_ca.clone(), true));
    assert!(!accepts(&pin).await);

    let foreign = Authority::generate("other").unwrap();
    for (name, cause) in
        [("other.example", "is for none of"), ("localhost", "not from the stack's CA")]
    {
        let (pem, file) = (foreign.issue(&[name]).unwrap(), stack.path("own.pem"));
        fs::write(&file, pem.certificate + &pem.key).unwrap();
        let file = file.to_str().unwrap();
        keys.run(&["rotate", "tls", "--cert", file, "--key", file]).await.fails(2, cause);
    }

    keys.run(&["rotate", "tls", "--new-ca", "--stage-only"]).await.ok();
    let both = stack.trust();
    assert_eq!(keys.states("tls").await, "1 previous, 2 current, 3 staged");
    keys.run(&["rotate", "tls"]).await.fails(2, "give --new-ca");
    assert!(accepts(&first_ca).await && accepts(&both).await);

    keys.run(&["rotate", "tls", "--new-ca"]).await.ok();
    assert!(!accepts(&first_ca).await && accepts(&both).await);
    keys.retire("tls").await;
    let (Trust::Certificates(old), Trust::Certificates(left)) = (first_ca, stack.trust()) else {
        panic!("a stack's trust is a file")
    };
    assert!(left.len() == 1 && left != old && accepts(&stack.trust()).await);
    for wire in open {
        wire.call(pb::PingRequest {}).await.unwrap();
    }
    assert_eq!(keys.rotate("tls").await["version"], 4);
    assert!(accepts(&Trust::Certificates(left)).await);
}

#[tokio::test]
async fn retiring_the_internal_ca_refuses_its_certificates_and_breaks_their_connections() {
    let stack = Stack::builder().split().start().await;
    let keys = Keys::of(&stack);
    let answers = async |channel| {
        ReadinessServiceClient::new(channel).check_ready(pb::CheckReadyRequest {}).await.is_ok()
    };
    let open = stack.grpc(Service::Delivery, Service::Gateway);
    assert!(answers(open.clone()).await);
    let files = ["gateway.pem", "gateway-key.pem"];
    let old = files.map(|name| fs::read(stack.dir().join("internal").join(name)).unwrap());
    // The old certificate, from a caller that trusts whichever roots the stack has by then.
    let with_old = |service| {
        let folder = tempfile::tempdir().unwrap();
        fs::copy(stack.dir().join("internal/ca.pem"), folder.path().join("ca.pem")).unwrap();
        files
            .iter()
            .zip(&old)
            .for_each(|(name, pem)| fs::write(folder.path().join(name), pem).unwrap());
        let caller = Credentials::Of(Service::Gateway);
        qpc_tests::Grpc::new(folder.path(), service, stack.service_address(service), caller)
            .channel()
    };

    keys.rotate("internal-ca").await;
    assert!(answers(open.clone()).await && answers(with_old(Service::Auth)).await);

    keys.retire("internal-ca").await;
    for service in Service::BEHIND_GATEWAY {
        assert!(!answers(with_old(service)).await, "{service}");
        assert!(answers(stack.grpc(service, Service::Gateway)).await, "{service}");
    }
    eventually("the open connection to break", async || !answers(open.clone()).await).await;
}
