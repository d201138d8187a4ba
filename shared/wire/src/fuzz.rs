use futures::executor::block_on;
use prost::Message;
use qpc_fuzz::fuzz;

use crate::{
    ChannelId, DeviceId, Log,
    frame::{self, FrameError, RequestHeader},
    pb,
};

const LIMIT: usize = 300;

#[test]
fn every_byte_of_a_stream_of_requests_is_in_one_frame_or_is_refused_for_its_reason() {
    let request =
        |id, size| frame::request(id, &pb::AuthenticateRequest { token: vec![7; size].into() });
    let samples = [[request(1, 0), request(u32::MAX, 3)].concat(), request(2, LIMIT - 3).into()];
    fuzz("requests", &samples, |bytes| {
        let (mut stream, mut rebuilt) = (bytes, Vec::new());
        loop {
            let left = stream.len();
            let RequestHeader { method, id, length } =
                match block_on(frame::read_header(&mut stream)) {
                    Ok(Some(header)) => RequestHeader::parse(header),
                    Ok(None) => {
                        assert_eq!(rebuilt, bytes);
                        return true;
                    }
                    Err(error) => {
                        assert!(matches!(error, FrameError::Truncated) && (1..10).contains(&left));
                        return false;
                    }
                };
            let (size, left) = (length as usize, stream.len());
            match block_on(frame::read_body(&mut stream, length, LIMIT)) {
                Ok(body) if size <= LIMIT && body.len() == size => {
                    let header =
                        [&method.to_be_bytes()[..], &id.to_be_bytes(), &length.to_be_bytes()];
                    rebuilt.extend(header.concat().into_iter().chain(body));
                }
                Err(FrameError::TooLarge { .. }) if size > LIMIT && stream.len() == left => {
                    return false;
                }
                Err(FrameError::Truncated) if size <= LIMIT && left < size => return false,
                other => panic!("{other:?} for {size} bytes, with {left} left"),
            }
        }
    });
}

#[test]
fn a_log_has_one_id() {
    let samples = [Log::Channel(ChannelId([1; 16])), Log::Inbox(DeviceId([2; 16]))];
    fuzz("log-id", &samples.map(|log| pb::LogId::from(log).encode_to_vec()), |bytes| {
        let id = pb::LogId::decode(bytes).ok();
        Log::parse(id.as_ref()).map(|log| assert_eq!(Some(log.into()), id)).is_ok()
    });
}
