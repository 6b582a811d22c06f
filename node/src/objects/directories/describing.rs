//! Says whether a directory exists, and what it inherits.

use atoll_api::v1::DirectoryInfo;
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;

use super::links::follow_for;
use super::plan::Plan;
use crate::objects::Objects;

impl Objects {
    pub(crate) async fn describe(&self, path: &Bytes) -> Result<DirectoryInfo, Error> {
        self.router.keep_trying(|_| (), |()| Box::pin(self.try_to_describe(path))).await
    }

    async fn try_to_describe(&self, asked: &Bytes) -> Result<DirectoryInfo, Error> {
        let rules = self.rules(&Address::start_of(asked)?).await?;
        let path = follow_for(&rules, self.rights(), Right::Read, asked)?;
        let own = rules.follow_parent(asked)?;
        self.rights().check_via(Right::Read, asked, &own)?;
        let link = rules.links.get(&own).cloned();
        if link.is_none() {
            Plan::new(self, rules.clone()).require_directory(&path).await?;
        }
        let expiry = rules.default_ttl_by(&path);
        Ok(DirectoryInfo {
            link: link.map(Into::into),
            read_only_by: rules.read_only_by(&path).cloned(),
            default_ttl_ms: rules.inherited(&path).ttl_ms,
            default_ttl_by: expiry.map(|(by, _)| by.clone()),
            moving: rules.renames.touch_below(&path),
            path,
        })
    }
}
