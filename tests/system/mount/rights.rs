//! Access control lists, and what a change costs a file of its privileges.

use super::harness::*;

const AS_USER: &str = "as() { setpriv --reuid $1 --regid $1 --clear-groups \"${@:2}\"; }\n";

/// Runs a script in a local directory and on two mounts, where `$1` is the other mount. It must print the same.
fn agrees_with_the_local_disk(options: &[&str], script: &str) {
    on_cluster(Spec::mirror(), |cluster| {
        let [one, other] = [(); 2].map(|()| Mounted::new(cluster, options));
        let (local, script) = (scratch().join("local"), format!("{AS_USER}chmod 777 .\n{script}"));
        std::fs::create_dir(&local).unwrap();
        let expected = shell(&local, &script, &[&local]);
        assert!(expected.lines().count() > 10, "{expected}");
        assert_eq!(shell(&one.root, &script, &[&other.root]), expected);
    });
}

#[test]
fn acls_are_inherited_obeyed_and_kept_in_step_with_the_mode() {
    agrees_with_the_local_disk(
        &[],
        r#"
        show() { (cd "$1"; getfacl -Rn $(find team | sort); find team -printf '%p %m\n' | sort); }
        may() { if as 1234 sh -c "echo x >>$1" 2>/dev/null; then echo "may write"; else echo "may not"; fi; }
        umask 077; mkdir team; setfacl -m u:1234:rwx,d:u:1234:rwx,d:g:55:r,d:o::- team
        touch "$1/team/file"; mkdir team/inner; mkfifo team/inner/pipe; ln -s file team/link
        show "$1"; may team/file
        chmod g-w "$1/team/file"; may team/file
        setfacl -m m::rw team/file; may "$1/team/file"
        setfacl -b team/file; setfacl -k team/inner; touch team/inner/plain; may "$1/team/file"
        setfacl -m u::rw,g::r,o::- team/inner/plain; chown 1234:55 team/inner; chmod g+s team/inner
        as 1234 setfacl -m u:7:r team/inner; show "$1"
        "#,
    );
}

/// A case is the caller, and the file's group and mode.
fn loses_privileges_as_on_the_local_disk(options: &[&str], cases: &str) {
    let script = r#"
        for change in 'echo x >>f' 'fallocate -l 8K f' 'fallocate -p -l 2 f' 'truncate -s 1 f'; do
            for case in "${cases[@]}"; do
                read user group mode <<<"$case"
                rm -f f; echo bytes >f; chgrp $group f; chmod $mode f; setcap cap_net_raw+p f
                as $user sh -c "$change"
                echo "$change, $case: $(stat -c %a f "$1/f" | xargs) $(getcap f)"
            done
        done
        "#;
    agrees_with_the_local_disk(options, &format!("cases=({cases})\n{script}"));
}

#[test]
fn a_change_by_another_user_takes_the_set_id_bits_and_any_change_takes_the_capabilities() {
    loses_privileges_as_on_the_local_disk(&[], "'0 0 6777' '1234 0 6777' '1234 0 6767' '1234 1234 6767'");
}

#[test]
fn where_the_kernel_does_not_name_the_caller_every_bit_that_gives_a_right_is_taken_all_the_same() {
    loses_privileges_as_on_the_local_disk(
        &["--allow-idmap"],
        "'0 0 6777' '1234 0 6777' '1234 1234 6777' '1234 0 4767'",
    );
}
