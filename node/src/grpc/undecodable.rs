//! The answer to a query that the decoder has given up on.

use atoll_api::limits::MAX_CONDITION_DEPTH;
use axum::response::Response;
use tonic::{Code, Status};

/// tonic answers `INTERNAL` to a message that nests too deeply, before any handler sees it. No
/// handler answers so itself, and clients would take it for a fault that may pass.
pub(super) fn explain_query(response: Response) -> Response {
    match Status::from_header_map(response.headers()).map(|status| status.code()) {
        Some(Code::Internal) => Status::invalid_argument(format!(
            "the query is malformed, or its condition nests too deeply; the limit is \
             {MAX_CONDITION_DEPTH} deep"
        ))
        .into_http(),
        _ => response,
    }
}
