//! Keeps a client waiting for a copy or a completion that takes long.
//!
//! As in S3, the answer then starts with status 200, goes on with spaces, and ends in the result or the error. It
//! starts only while the work makes progress, so that a request which is stuck still gets the status of its failure.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http::{HeaderValue, header};
use http_body_util::StreamBody;
use hyper::body::Frame;
use s3s::HttpResponse;
use tokio::sync::Notify;

/// Well below the minute after which SDKs give up.
pub const PAUSE: Duration = Duration::from_secs(10);
const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

#[derive(Clone, Default)]
pub struct Progress(Arc<Notify>);

impl Progress {
    pub fn report(&self) {
        self.0.notify_waiters();
    }

    /// The answer, or `None` if the work goes on after `pause`.
    async fn wait(&self, work: &mut BoxFuture<'static, HttpResponse>, pause: Duration) -> Option<HttpResponse> {
        let goes_on = async {
            tokio::time::sleep(pause).await;
            self.0.notified().await;
        };
        tokio::select! {
            biased;
            response = work => Some(response),
            () = goes_on => None,
        }
    }

    pub async fn keep_alive(self, mut work: BoxFuture<'static, HttpResponse>, pause: Duration) -> HttpResponse {
        if let Some(response) = self.wait(&mut work, pause).await {
            return response;
        }
        let rest = stream::unfold(Some((self, work)), move |state| async move {
            let (progress, mut work) = state?;
            let Some(response) = progress.wait(&mut work, pause).await else {
                return Some((Bytes::from_static(b" "), Some((progress, work))));
            };
            let document = response.body().bytes().unwrap_or_default();
            Some((document.slice_ref(document.strip_prefix(DECLARATION).unwrap_or(&document)), None))
        });
        let frames = stream::iter([Bytes::from_static(DECLARATION)]).chain(rest).map(Frame::data);
        let body = StreamBody::new(frames.map(Ok::<_, std::convert::Infallible>));
        let mut response = HttpResponse::new(s3s::Body::http_body_unsync(body));
        response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
        response
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use s3s::s3_error;

    use super::*;

    #[tokio::test]
    async fn a_long_answer_is_one_document() {
        let (progress, finish) = (Progress::default(), Arc::new(Notify::new()));
        let (reporter, finished) = (progress.clone(), finish.clone());
        let work = async move {
            while finished.notified().now_or_never().is_none() {
                reporter.report();
                tokio::task::yield_now().await;
            }
            s3_error!(NoSuchKey).to_http_response().unwrap()
        };
        let response = progress.keep_alive(work.boxed(), Duration::ZERO).await;
        assert_eq!(response.status(), 200);
        let mut body = response.into_body().map(Result::unwrap);
        assert_eq!(body.by_ref().take(3).collect::<Vec<_>>().await.concat(), [DECLARATION, b"  "].concat());
        finish.notify_one();
        let rest = body.collect::<Vec<_>>().await.concat();
        assert!(rest.trim_ascii_start().starts_with(b"<Error><Code>NoSuchKey</Code>"));
    }
}
