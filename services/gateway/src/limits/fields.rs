//! Bounds what decoding a request can allocate. An empty item of a repeated field takes two bytes
//! on the wire and dozens in memory, so the size of a body is not bound enough.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use qpc_wire::{ErrorCode, Method, WireError};

/// More than the ids or cursors that fit in a small request.
const FIELDS: usize = 4096;

/// `CommitRequest.roster`: the one repeated field whose items have a repeated field of their own.
const ROSTER_TAG: u32 = 5;

/// A member, its address, its admin flag, the device, its invitation, and a note for each.
const FIELDS_PER_DEVICE: usize = 7;

pub(crate) fn check_fields(
    method: Method,
    body: &[u8],
    channel_devices: u32,
) -> Result<(), WireError> {
    let (limit, nested) = match method {
        Method::Commit => (FIELDS + FIELDS_PER_DEVICE * channel_devices as usize, Some(ROSTER_TAG)),
        _ => (FIELDS, None),
    };
    let mut left = limit + 1;
    let whole = count(body, nested, &mut left);
    if left == 0 {
        let message = format!("the request has more than {limit} items");
        return Err(WireError::new(ErrorCode::TooLarge, message));
    }
    whole.ok_or_else(|| undecodable(method))
}

pub(crate) fn undecodable(method: Method) -> WireError {
    WireError::bad_request(format!("the body is not a valid {}Request", method.name()))
}

/// Takes one from `left` for each field, and stops at 0 or at the first damage.
fn count(mut message: &[u8], nested: Option<u32>, left: &mut usize) -> Option<()> {
    while !message.is_empty() {
        let (tag, wire_type) = decode_key(&mut message).ok()?;
        *left = left.checked_sub(1)?;
        if Some(tag) == nested && wire_type == WireType::LengthDelimited {
            let length = usize::try_from(decode_varint(&mut message).ok()?).ok()?;
            count(message.split_off(..length)?, None, left)?;
        } else {
            skip_field(wire_type, tag, &mut message, DecodeContext::default()).ok()?;
        }
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use prost::Message;
    use qpc_wire::pb;

    use super::*;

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
    use bytes::Bytes;
    use prost::Message;
    use qpc_wire::pb;

    use super::*;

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
