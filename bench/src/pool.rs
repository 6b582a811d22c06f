//! How much a second pass gains from the memory of other nodes.

use atoll_api::quantity::ByteSize;
use atoll_e2e::{SecondPass, Setup};

use crate::figure::Figure;

const CACHE: ByteSize = ByteSize::mebibytes(32);
const OBJECT_BYTES: usize = 4 << 10;

pub(crate) async fn measure(setup: Setup) -> anyhow::Result<Figure> {
    let key = |index| format!("dir{}/{index:06}", index / 200);
    let pass = SecondPass { cache_bytes: CACHE.0 as usize, object_bytes: OBJECT_BYTES, key };
    let pooled = pass.measure(Setup { nodes: 4, ..setup.clone() }).await?.memory_share();
    let alone = pass.measure(Setup { nodes: 1, ..setup }).await?.memory_share();
    let measured =
        format!("{:.1}% with four nodes, {:.1}% with one", pooled * 100.0, alone * 100.0);
    Ok(Figure {
        name: "Second pass from memory",
        measured,
        target: "at least 95%",
        is_met: pooled >= 0.95,
    })
}
