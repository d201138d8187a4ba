//! The one table of method ids, and the one of push events.

use crate::pb;

/// What a connection must have shown before it may call a method.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Anyone,
    /// A login token, through [`Method::Authenticate`].
    Device,
}

/// A request message, which knows its method and its response.
pub trait Call: prost::Message + Default {
    const METHOD: Method;
    type Response: prost::Message + Default;
}

macro_rules! methods {
    ($($id:literal $name:ident, $access:ident, $request:ident -> $response:ident;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u16)]
        pub enum Method {
            $($name = $id,)*
        }

        impl Method {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn from_id(id: u16) -> Option<Self> {
                match id {
                    $($id => Some(Self::$name),)*
                    _ => None,
                }
            }

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            pub fn access(self) -> Access {
                match self {
                    $(Self::$name => Access::$access,)*
                }
            }
        }

        $(impl Call for pb::$request {
            const METHOD: Method = Method::$name;
            type Response = pb::$response;
        })*
    };
}

// An id is never reused.
methods! {
    1 Hello, Anyone, HelloRequest -> HelloResponse;
    2 Ping, Anyone, PingRequest -> PingResponse;
    3 Health, Anyone, HealthRequest -> HealthResponse;
    4 Authenticate, Anyone, AuthenticateRequest -> AuthenticateResponse;
    5 Subscribe, Device, SubscribeRequest -> SubscribeResponse;

    100 StartRegistration, Anyone, StartRegistrationRequest -> StartRegistrationResponse;
    101 FinishRegistration, Anyone, FinishRegistrationRequest -> FinishRegistrationResponse;
    102 StartLogin, Anyone, StartLoginRequest -> StartLoginResponse;
    103 FinishLogin, Anyone, FinishLoginRequest -> FinishLoginResponse;
    104 AddDevice, Anyone, AddDeviceRequest -> AddDeviceResponse;
    105 IssueToken, Anyone, IssueTokenRequest -> IssueTokenResponse;
    106 RevokeDevice, Device, RevokeDeviceRequest -> RevokeDeviceResponse;
    107 StartPasswordChange, Device, StartPasswordChangeRequest -> StartPasswordChangeResponse;
    108 FinishPasswordChange, Device, FinishPasswordChangeRequest -> FinishPasswordChangeResponse;
    109 UpdateAccount, Anyone, UpdateAccountRequest -> UpdateAccountResponse;
    110 UploadKeyPackages, Device, UploadKeyPackagesRequest -> UploadKeyPackagesResponse;
    111 CountKeyPackages, Device, CountKeyPackagesRequest -> CountKeyPackagesResponse;
    112 ClaimKeyPackages, Device, ClaimKeyPackagesRequest -> ClaimKeyPackagesResponse;
    120 GetList, Device, GetListRequest -> GetListResponse;
    121 PutList, Device, PutListRequest -> PutListResponse;
    130 GetChallenge, Anyone, GetChallengeRequest -> GetChallengeResponse;
    131 Recover, Anyone, RecoverRequest -> RecoverResponse;
    132 Republish, Anyone, RepublishRequest -> RepublishResponse;

    200 Append, Anyone, AppendRequest -> AppendResponse;
    201 Commit, Device, CommitRequest -> CommitResponse;
    202 Fetch, Device, FetchRequest -> FetchResponse;
    203 SaveCursors, Device, SaveCursorsRequest -> SaveCursorsResponse;
    204 ListLogs, Device, ListLogsRequest -> ListLogsResponse;
    205 GetWelcome, Device, GetWelcomeRequest -> GetWelcomeResponse;
    206 GetGroupInfo, Device, GetGroupInfoRequest -> GetGroupInfoResponse;
    207 GetNotes, Device, GetNotesRequest -> GetNotesResponse;

    300 Lookup, Device, LookupRequest -> LookupResponse;
    301 LookupMany, Device, LookupManyRequest -> LookupManyResponse;
    302 GetHistory, Device, GetHistoryRequest -> GetHistoryResponse;
    303 GetCheckpoints, Device, GetCheckpointsRequest -> GetCheckpointsResponse;
    304 GetEpochs, Device, GetEpochsRequest -> GetEpochsResponse;

    400 BeginAttachment, Device, BeginAttachmentRequest -> BeginAttachmentResponse;
    401 PutAttachmentPart, Device, PutAttachmentPartRequest -> PutAttachmentPartResponse;
    402 FinishAttachment, Device, FinishAttachmentRequest -> FinishAttachmentResponse;
    403 GetAttachmentPart, Device, GetAttachmentPartRequest -> GetAttachmentPartResponse;

    500 CallDomain, Device, CallDomainRequest -> CallDomainResponse;
}

/// The id of [`pb::ChooseHubRequest`], which domains call on each other and no client can.
pub const CHOOSE_HUB: u32 = 600;

impl Method {
    /// The method that a relayed call names.
    pub fn from_relayed(id: u32) -> Option<Self> {
        Self::from_id(id.try_into().ok()?)
    }

    /// Whether it moves a part of an attachment, and so may take long.
    pub fn is_transfer(self) -> bool {
        matches!(self, Self::PutAttachmentPart | Self::GetAttachmentPart)
    }

    /// Whether a client may put it in a [`Method::CallDomain`].
    pub fn is_for_any_domain(self) -> bool {
        matches!(
            self,
            Self::LookupMany
                | Self::GetHistory
                | Self::GetCheckpoints
                | Self::ClaimKeyPackages
                | Self::Republish
                | Self::GetAttachmentPart
        )
    }
}

/// What a push frame carries. A client ignores events that it does not know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum PushEvent {
    /// [`pb::EntriesPush`]
    Entries = 1,
    /// [`pb::CatchUpPush`]
    CatchUp = 2,
}

impl PushEvent {
    pub fn from_id(id: u16) -> Option<Self> {
        [Self::Entries, Self::CatchUp].into_iter().find(|&event| event as u16 == id)
    }
}
