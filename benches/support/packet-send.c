// Plays a capture of raw IPv4 onto `lo`, at a steady rate. Run it in a network namespace of its own.
//
//   packet-send FILE PACKETS MB_PER_S
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <net/if.h>

#include "capture-file.h"

enum { BATCH = 32 };

int main(int argc, char **argv) {
    if (argc != 4) return fputs("usage: packet-send FILE PACKETS MB_PER_S\n", stderr), 2;
    struct capture capture = open_capture(argv[1]);
    double rate = atof(argv[3]) * 1e6, bytes = 0;

    // Without the bypass, a packet ring on `lo` would see each packet twice.
    int raw = socket(AF_PACKET, SOCK_RAW, 0), on = 1;
    struct sockaddr_ll lo = {AF_PACKET, .sll_ifindex = if_nametoindex("lo")};
    if (bind(raw, (struct sockaddr *)&lo, sizeof lo)) return perror("bind"), 1;
    if (setsockopt(raw, SOL_PACKET, PACKET_QDISC_BYPASS, &on, sizeof on)) return perror("bypass"), 1;

    // They are for another host, so the IP stack drops them.
    uint8_t ethernet[14] = {2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0};
    struct iovec parts[BATCH][2];
    struct mmsghdr messages[BATCH] = {0};
    double start = now();
    for (long left = atol(argv[2]); left > 0; left -= BATCH) {
        while (now() - start < bytes / rate) nanosleep(&(struct timespec){0, 20000}, NULL);
        int count = left < BATCH ? left : BATCH;
        for (int i = 0; i < count; i++) {
            const struct record *record = next_record(&capture);
            parts[i][0] = (struct iovec){ethernet, sizeof ethernet};
            parts[i][1] = (struct iovec){(void *)record->packet, record->bytes};
            messages[i].msg_hdr = (struct msghdr){.msg_iov = parts[i], .msg_iovlen = 2};
            bytes += sizeof ethernet + record->bytes;
        }
        if (sendmmsg(raw, messages, count, 0) != count) return perror("sendmmsg"), 1;
    }
}
