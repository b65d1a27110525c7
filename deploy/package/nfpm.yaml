# Read by deploy/package/build, from the top of the checkout.
name: ssdcached
arch: ${ARCH}
version: ${VERSION}
version_schema: none
section: admin
priority: optional
maintainer: ${MAINTAINER}
license: Apache-2.0
description: |
  SSD cache that lets hard disks sleep
  Puts an SSD in front of hard disks, serves each disk as a block device with
  the same contents, and stops the disks while the cache can answer for them.
umask: 0o022

# For blkid and partx. On Debian the package is essential, and policy has such packages left out.
overrides:
  rpm:
    depends: [util-linux]

contents:
  - { src: "${STAGE}/ssdcached", dst: /usr/bin/ssdcached, expand: true, file_info: { mode: 0755 } }
  - { dst: /etc/ssdcached, type: dir }

  # Debian 12 and Ubuntu 22.04 keep units and rules under /lib, and later releases link it to /usr/lib.
  - { src: deploy/systemd/*, dst: /lib/systemd/system/, packager: deb }
  - { src: deploy/udev/*, dst: /lib/udev/rules.d/, packager: deb }
  - { src: deploy/systemd/*, dst: /usr/lib/systemd/system/, packager: rpm }
  - { src: deploy/udev/*, dst: /usr/lib/udev/rules.d/, packager: rpm }
  - { src: deploy/boot/generator, dst: /lib/systemd/system-generators/ssdcached, file_info: { mode: 0755 }, packager: deb }
  - { src: deploy/boot/generator, dst: /usr/lib/systemd/system-generators/ssdcached, file_info: { mode: 0755 }, packager: rpm }

  - { src: deploy/boot/update-initramfs, dst: /usr/lib/ssdcached/update-initramfs, file_info: { mode: 0755 } }
  - { src: deploy/boot/ignore-array, dst: /usr/lib/ssdcached/ignore-array, file_info: { mode: 0755 } }
  - { src: deploy/boot/64-ignore-array.rules, dst: /usr/lib/ssdcached/64-ignore-array.rules }
  - { src: deploy/boot/dracut, dst: /usr/lib/dracut/modules.d/90ssdcached/module-setup.sh, file_info: { mode: 0755 } }
  - { src: deploy/boot/initramfs-tools, dst: /usr/share/initramfs-tools/hooks/ssdcached, file_info: { mode: 0755 }, packager: deb }
  - { src: deploy/boot/forget-btrfs, dst: /usr/share/initramfs-tools/scripts/local-bottom/ssdcached, file_info: { mode: 0755 }, packager: deb }

  - { src: "${STAGE}/ssdcached.8.gz", dst: /usr/share/man/man8/ssdcached.8.gz, expand: true }
  - { src: "${STAGE}/completion.bash", dst: /usr/share/bash-completion/completions/ssdcached, expand: true }
  - { src: "${STAGE}/completion.fish", dst: /usr/share/fish/vendor_completions.d/ssdcached.fish, expand: true }
  - { src: "${STAGE}/completion.zsh", dst: /usr/share/zsh/vendor-completions/_ssdcached, expand: true, packager: deb }
  - { src: "${STAGE}/completion.zsh", dst: /usr/share/zsh/site-functions/_ssdcached, expand: true, packager: rpm }

  # The sample is not installed as the configuration: the service starts once that file exists.
  - { src: deploy/config.toml, dst: /usr/share/ssdcached/config.toml }
  - { src: deploy/grafana/ssdcached.json, dst: /usr/share/ssdcached/grafana/ssdcached.json }
  - { src: deploy/prometheus/alerts.yml, dst: /usr/share/ssdcached/prometheus/alerts.yml }
  - { src: deploy/prometheus/prometheus.yml, dst: /usr/share/ssdcached/prometheus/prometheus.yml }
  - { src: CHANGELOG.md, dst: /usr/share/doc/ssdcached/CHANGELOG.md }
  - { src: docs/*.md, dst: /usr/share/doc/ssdcached/ }
  - { src: docs/images/*, dst: /usr/share/doc/ssdcached/images/ }
  - { src: "${STAGE}/copyright", dst: /usr/share/doc/ssdcached/copyright, expand: true }

scripts:
  postinstall: deploy/package/postinstall
  preremove: deploy/package/preremove
  postremove: deploy/package/postremove
