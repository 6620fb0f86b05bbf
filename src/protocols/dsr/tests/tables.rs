use super::super::expiring::Expiring;
use super::super::table::RouteCache;
use super::super::table::Tier::{Primary, Secondary};
use super::*;

const NOW: Time = Time::ZERO;

#[test]
fn the_cache_gives_the_shortest_route_that_is_left() {
    let mut cache = RouteCache::new(&Config::new(Profile::Paper));
    for nodes in [&[0, 1][..], &[0, 1, 2, 3, 4], &[0, 1, 2]] {
        cache.add(NOW, Primary, &path(nodes));
    }
    cache.add(NOW, Secondary, &path(&[0, 5, 3]));
    assert_eq!(cache.paths(NOW).count(), 2);
    assert_eq!(cache.find(NOW, addr(3), &[]), Some(&path(&[0, 5, 3])[..]));
    assert_eq!(cache.find(NOW, addr(3), &[addr(5)]), Some(&path(&[0, 1, 2, 3])[..]));
    cache.remove_link(addr(0), addr(5));
    cache.remove_link(addr(2), addr(3));
    assert!(cache.paths(NOW).eq([&path(&[0, 1, 2])]));
}

#[test]
fn passing_traffic_cannot_evict_a_route_that_was_used() {
    let mut cache = RouteCache::new(&Config::new(Profile::Paper));
    cache.add(NOW, Secondary, &path(&[0, 1, 2]));
    cache.add(NOW, Secondary, &path(&[0, 3]));
    assert_eq!(cache.promote(NOW, addr(2)), Some(path(&[0, 1, 2])));
    (100..300).for_each(|node| cache.add(NOW, Secondary, &path(&[0, node])));
    assert_eq!(cache.paths(NOW).count(), 1 + 64);
    assert!(cache.find(NOW, addr(2), &[]).is_some() && cache.find(NOW, addr(3), &[]).is_none());
}

#[test]
fn seeing_part_of_a_path_renews_only_that_part() {
    let mut cache = RouteCache::new(&Config::new(Profile::Field));
    cache.add(NOW, Secondary, &path(&[0, 1, 2]));
    cache.add(NOW + secs(2), Secondary, &path(&[0, 1]));
    assert!(cache.paths(NOW + secs(4)).eq([&path(&[0, 1])]));
}

#[test]
fn an_expiring_map_is_bounded_and_stays_level() {
    let mut map = Expiring::new(100);
    for key in 0..1000 {
        map.insert(NOW, key, Time::NEVER, ());
    }
    assert_eq!((map.iter(NOW).count(), map.get(NOW, 999)), (100, Some(&())));

    let mut map = Expiring::new(10_000);
    for key in 0..5000 {
        map.insert(NOW + secs(key), key, NOW + secs(key + 10), ());
    }
    // Seen from the beginning of time, even lapsed entries count.
    assert!(map.iter(NOW).count() <= 30);
}
