// Package service tests ssdcached as an admin meets it: the packages, systemd, udev and Prometheus.
//
// The tests that install nothing and boot nothing always run. The rest are behind the build tag
// "guest", and need what test/service/install installs.
package service
