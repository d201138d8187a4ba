//! Bounds what decoding a message can allocate. An empty item of a repeated field takes two bytes
//! on the wire and dozens in memory, so the size of a body is not bound enough.

use bytes::Bytes;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use crate::{Call, ErrorCode, Method, WireError};

/// More than the ids or cursors that fit in a small request.
const FIELDS: usize = 4096;

/// `CommitRequest.roster`: a repeated field whose items have a repeated field of their own.
const COMMIT: Shape = Shape(&[(5, Shape::FLAT)]);

/// `RepublishRequest.proof`, and the keys in that.
const REPUBLISH: Shape = Shape(&[(2, Shape(&[(1, Shape::FLAT)]))]);

/// A member, its address, its admin flag, the device, its invitation, and a note for each.
const FIELDS_PER_DEVICE: usize = 7;

/// The tags of a message's fields that hold repeated fields in turn, each with its own shape.
#[derive(Clone, Copy)]
pub struct Shape(pub &'static [(u32, Shape)]);

impl Shape {
    pub const FLAT: Self = Self(&[]);

    /// Fails if `body` has more than `limit` fields. `None` if it is damaged.
    pub fn check(self, body: &[u8], limit: usize) -> Option<Result<(), WireError>> {
        let mut left = limit + 1;
        let whole = self.count(body, &mut left);
        if left == 0 {
            let message = format!("the request has more than {limit} items");
            return Some(Err(WireError::new(ErrorCode::TooLarge, message)));
        }
        whole.map(Ok)
    }

    /// Takes one from `left` for each field, and stops at 0 or at the first damage.
    fn count(self, mut message: &[u8], left: &mut usize) -> Option<()> {
        while !message.is_empty() {
            let (tag, wire_type) = decode_key(&mut message).ok()?;
            *left = left.checked_sub(1)?;
            match self.0.iter().find(|(nested, _)| *nested == tag) {
                Some((_, inner)) if wire_type == WireType::LengthDelimited => {
                    let length = usize::try_from(decode_varint(&mut message).ok()?).ok()?;
                    inner.count(message.split_off(..length)?, left)?;
                }
                _ => skip_field(wire_type, tag, &mut message, DecodeContext::default()).ok()?,
            }
        }
        Some(())
    }
}

pub fn check_fields(method: Method, body: &[u8], channel_devices: u32) -> Result<(), WireError> {
    let (limit, shape) = match method {
        Method::Commit => (FIELDS + FIELDS_PER_DEVICE * channel_devices as usize, COMMIT),
        Method::Republish => (FIELDS, REPUBLISH),
        _ => (FIELDS, Shape::FLAT),
    };
    shape.check(body, limit).unwrap_or_else(|| Err(undecodable(method)))
}

/// The request in `body`, whose fields have been checked.
pub fn decode<C: Call>(body: Bytes) -> Result<C, WireError> {
    C::decode(body).map_err(|_| undecodable(C::METHOD))
}

fn undecodable(method: Method) -> WireError {
    WireError::bad_request(format!("the body is not a valid {}Request", method.name()))
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::pb;

    fn commit(members: usize, devices: usize) -> Vec<u8> {
        let member = pb::Member {
            address: "a@localhost".into(),
            admin: true,
            devices: vec![Bytes::new(); devices],
        };
        let (roster, invited) = (vec![member; members], vec![Bytes::new(); members]);
        pb::CommitRequest { roster, invited, ..Default::default() }.encode_to_vec()
    }

    #[test]
    fn the_largest_roster_passes() {
        assert_eq!(check_fields(Method::Commit, &commit(50_000, 1), 50_000), Ok(()));
    }

    #[test]
    fn a_flood_of_empty_items_is_refused_at_either_depth() {
        let append =
            pb::AppendRequest { messages: vec![Bytes::new(); 100_000], ..Default::default() };
        for (method, body) in [
            (Method::Append, append.encode_to_vec()),
            (Method::Commit, commit(100_000, 0)),
            (Method::Commit, commit(1, 100_000)),
        ] {
            assert_eq!(check_fields(method, &body, 1000).unwrap_err().code(), ErrorCode::TooLarge);
        }
    }
}

#[cfg(test)]
mod fuzz {
    use prost::Message;

    use super::*;
    use crate::pb;

    /// What passes decodes to no more items than the limit, and only what prost refuses too is
    /// called damaged.
    fn agrees_with_prost<M: Message + Default>(method: Method, sample: M, items: fn(M) -> usize) {
        let name = format!("fields-{}", method.name());
        qpc_fuzz::fuzz(&name, &[sample.encode_to_vec()], |body| {
            let verdict = check_fields(method, body, 1).map_err(|error| error.code());
            match (verdict, M::decode(body).map(items)) {
                (Ok(()), Ok(items)) => assert!(items <= FIELDS + FIELDS_PER_DEVICE, "{items}"),
                (Err(ErrorCode::TooLarge), _) => assert!(body.len() > 2 * FIELDS),
                (Err(code), decoded) => assert!(code == ErrorCode::BadRequest && decoded.is_err()),
                (Ok(()), Err(_)) => {}
            }
            verdict.is_ok()
        });
    }

    #[test]
    fn the_count_bounds_what_a_commit_decodes_to() {
        let devices = vec![Bytes::new(); 60];
        let member = pb::Member { address: "a@b".into(), admin: true, devices: devices.clone() };
        let sample =
            pb::CommitRequest { roster: vec![member; 2], invited: devices, ..Default::default() };
        agrees_with_prost(Method::Commit, sample, |commit| {
            let roster = commit.roster.iter().map(|member| 1 + member.devices.len());
            commit.invited.len() + roster.sum::<usize>()
        });
    }

    #[test]
    fn the_count_bounds_what_an_append_decodes_to() {
        let sample = pb::AppendRequest { messages: vec!["m".into(); 60], ..Default::default() };
        agrees_with_prost(Method::Append, sample, |append| append.messages.len());
    }
}
