/* The lab's per-packet loops: a paced UDP sender, and a tap that times its packets. */
#define _GNU_SOURCE
#include <errno.h>
#include <netinet/in.h>
#include <stdint.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define NS_PER_S 1000000000LL
#define MAX_PAYLOAD 65000
#define MAX_NAP_NS 50000000LL
#define BATCH 256
#define SNAP 64

static const char MAGIC[8] = "VPM lab";

struct sighting {
	uint64_t serial;
	int64_t time_ns;
};

static int64_t now_ns(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

/*
 * Sends packet i at due_ns[i] after the start, to the targets in turn, and logs it. A sender that
 * was held up for more than max_late_ns moves its schedule instead of catching up in one burst.
 * Returns 0 or an errno; *sent counts the packets that the kernel took.
 */
int send_paced(int socket, const char *targets, int64_t target_count, int target_size,
	       const int64_t *due_ns, int64_t count, int64_t max_late_ns, int payload_size,
	       uint64_t first_serial, struct sighting *log, volatile int64_t *sent,
	       const volatile int *stop)
{
	char payload[MAX_PAYLOAD] = { 0 };
	int64_t start_ns = now_ns(CLOCK_MONOTONIC);

	memcpy(payload, MAGIC, sizeof(MAGIC));
	for (int64_t i = 0; i < count && !*stop;) {
		int64_t wait_ns = start_ns + due_ns[i] - now_ns(CLOCK_MONOTONIC);

		if (wait_ns > 0) {
			struct timespec nap = { 0, wait_ns < MAX_NAP_NS ? wait_ns : MAX_NAP_NS };

			nanosleep(&nap, NULL);
			continue;
		}
		if (-wait_ns > max_late_ns)
			start_ns += -wait_ns - max_late_ns;

		const void *target = targets + i % target_count * target_size;

		log[i] = (struct sighting){ first_serial + i, now_ns(CLOCK_REALTIME) };
		memcpy(payload + sizeof(MAGIC), &log[i], sizeof(log[i]));
		if (sendto(socket, payload, payload_size, 0, target, target_size) >= 0)
			*sent = ++i;
		else if (errno != EINTR)
			return errno;
	}
	return 0;
}

/* Reads a cooked packet socket with SO_TIMESTAMPNS until it is empty. Returns the sightings made. */
int64_t read_sightings(int socket, struct sighting *log, int64_t room)
{
	unsigned char packets[BATCH][SNAP];
	_Alignas(struct cmsghdr) char stamps[BATCH][CMSG_SPACE(sizeof(struct timespec))];
	struct iovec vectors[BATCH];
	struct mmsghdr messages[BATCH];
	int64_t made = 0;

	while (room - made >= BATCH) {
		for (int i = 0; i < BATCH; i++) {
			vectors[i] = (struct iovec){ packets[i], SNAP };
			messages[i].msg_hdr = (struct msghdr){
				.msg_iov = &vectors[i],
				.msg_iovlen = 1,
				.msg_control = stamps[i],
				.msg_controllen = sizeof(stamps[i]),
			};
		}

		int count = recvmmsg(socket, messages, BATCH, MSG_DONTWAIT, NULL);

		if (count <= 0)
			break;
		for (int i = 0; i < count; i++) {
			struct cmsghdr *stamp = CMSG_FIRSTHDR(&messages[i].msg_hdr);
			unsigned payload = packets[i][0] >> 4 == 6 ? 48 : 28;
			struct timespec time;

			if (!stamp || messages[i].msg_len < payload + 16 ||
			    memcmp(packets[i] + payload, MAGIC, sizeof(MAGIC)))
				continue;
			memcpy(&time, CMSG_DATA(stamp), sizeof(time));
			memcpy(&log[made].serial, packets[i] + payload + sizeof(MAGIC), 8);
			log[made++].time_ns = time.tv_sec * NS_PER_S + time.tv_nsec;
		}
	}
	return made;
}
