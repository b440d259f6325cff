//! What a run leaves on its disks.

use super::*;
use crate::{Family, draw};

#[test]
fn a_drawn_run_reaches_a_map_of_three_levels() {
    // A mirror has no parity, so every block that looks like a page of the map is one.
    let drawn = (1..).map(|seed| draw(seed, Family::Base, false));
    let mut deep = drawn.filter(|it| it.pool.map_page_entries.is_some() && it.pool.layout == "mirror").take(4);
    assert!(deep.any(|scenario| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        LocalSet::new().block_on(&runtime, async {
            let stage = Rc::new(Stage::simulated(scenario.seed));
            let (report, _) = Director::new(&scenario, stage.clone(), scenario.seed, 0).run().await;
            report.failure.is_none() && stage.map_levels("a") >= 3
        })
    }));
}
