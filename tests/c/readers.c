/* Tests the C library: first on an image, and then with readers on several threads while a
 * controller changes the routes. The controller moves the odd names between the ports b and c, and
 * adds and removes other names. The even names stay on port a. The program ends when every thread
 * has seen an odd name move MOVES times. */
#define _POSIX_C_SOURCE 200809L

#include <concise.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(holds) \
	((holds) ? (void)0 : (fprintf(stderr, "line %d: %s: %s\n", __LINE__, #holds, concise_error()), exit(1)))

enum { NAMES = 600, THREADS = 3, MOVES = 4, A = 1 << 1, B = 1 << 2, C = 1 << 3 };

static concise_table *table;
static uint8_t names[NAMES][6];

static bool is_expected(int number, uint64_t ports)
{
	return number % 2 ? ports == B || ports == C : ports == A;
}

static void *run_reader(void *unused)
{
	concise_reader *reader;
	uint64_t last = 0;

	CHECK(concise_reader_open(table, &reader) == CONCISE_OK);
	for (int moves = 0; moves <= MOVES; sched_yield()) {
		uint32_t ids[NAMES];

		CHECK(concise_lookup_burst(reader, names[0], 6, NAMES, ids) == CONCISE_OK);
		for (int number = 0; number < NAMES; number++) {
			concise_action action;

			if (ids[number] == CONCISE_BUSY)
				continue;
			CHECK(concise_action_of(reader, ids[number], &action) == CONCISE_OK);
			CHECK(action.kind == CONCISE_PORTS && is_expected(number, action.ports));
			if (number == 1 && action.ports != last)
				last = action.ports, moves++;
		}
		for (int number = 0; number < NAMES; number += 7) {
			uint8_t bytes[60] = {0};
			concise_frame frame = {bytes, sizeof(bytes), false};
			concise_verdict verdict;

			memcpy(bytes, names[number], 6);
			CHECK(concise_classify(reader, 0, &frame, 1, &verdict) == CONCISE_OK);
			CHECK(verdict.reason == CONCISE_BUSY || is_expected(number, verdict.ports));
		}
	}
	concise_reader_close(reader);
	return unused;
}

/* Routes an untagged frame into VLAN 20, and then out of it again. */
static void check_tags(concise_reader *reader)
{
	uint8_t room[64] = {[4] = 2, 0, 0, 0, 0, 3, [16] = 8, 0, 0x45, 0, 0, 46, [26] = 64};
	concise_frame fixed = {room + 4, 60, true};
	concise_buffer frame = {room + 4, 60, 3, true};
	concise_verdict verdict;

	CHECK(concise_classify(reader, 0, &fixed, 1, &verdict) == CONCISE_OK);
	CHECK(verdict.reason == CONCISE_NO_ROOM && room[9] == 3 && room[26] == 64);
	CHECK(concise_process(reader, 0, &frame, 1, &verdict) == CONCISE_OK);
	CHECK(strcmp(concise_reason(verdict.reason), "no_room") == 0 && room[26] == 64);

	frame.headroom = 4;
	CHECK(concise_process(reader, 0, &frame, 1, &verdict) == CONCISE_OK && verdict.ports == A);
	CHECK(frame.data == room && frame.length == 64 && frame.headroom == 0);
	CHECK(room[5] == 9 && memcmp(room + 12, "\x81\x00\x00\x14\x08\x00", 6) == 0 && room[26] == 63);

	CHECK(concise_process(reader, 0, &frame, 1, &verdict) == CONCISE_OK && verdict.ports == A);
	CHECK(frame.data == room + 4 && frame.length == 60 && frame.headroom == 4);
	CHECK(room[9] == 9 && room[16] == 8 && room[26] == 62);
}

static void check_an_image(const concise_settings *settings)
{
	uint8_t name[6], bytes[60] = {2, 0, 0, 0, 0, 1, [12] = 8, 0, 0x45, 0, 0, 46, [22] = 64};
	concise_frame frame = {bytes, sizeof(bytes), false};
	size_t length = sizeof(name);
	concise_reader *reader;
	concise_verdict verdict;
	char text[64];
	uint32_t id;

	CHECK(concise_open("routes.img", settings, &table) == CONCISE_OK);
	CHECK(concise_reader_open(table, &reader) == CONCISE_OK);
	concise_close(table);

	CHECK(concise_name(reader, "0200.0000.0001", name, &length) == CONCISE_OK && length == 6);
	CHECK(concise_lookup(reader, name, length, &id) == CONCISE_OK);
	CHECK(concise_action_text(reader, id, text, sizeof(text)) == CONCISE_OK);
	CHECK(strcmp(text, "a via 02:00:00:00:00:09") == 0);
	CHECK(concise_action_text(reader, id, text, 5) == CONCISE_INVALID);
	name[5] = 2;
	CHECK(concise_lookup(reader, name, length, &id) == CONCISE_OK && id == CONCISE_UNKNOWN);
	CHECK(concise_action_text(reader, id, text, sizeof(text)) == CONCISE_INVALID);

	CHECK(concise_classify(reader, 0, &frame, 1, &verdict) == CONCISE_OK);
	CHECK(verdict.reason == CONCISE_READ_ONLY && bytes[22] == 64);
	frame.writable = true;
	CHECK(concise_classify(reader, 0, &frame, 1, &verdict) == CONCISE_OK);
	CHECK(verdict.ports == A && bytes[5] == 9 && bytes[22] == 63);
	frame.length = 13;
	CHECK(concise_classify(reader, 0, &frame, 1, &verdict) == CONCISE_OK);
	CHECK(strcmp(concise_reason(verdict.reason), "malformed") == 0);

	check_tags(reader);

	CHECK(concise_classify(reader, 4, &frame, 1, &verdict) == CONCISE_INVALID);
	CHECK(concise_lookup(reader, NULL, 6, &id) == CONCISE_INVALID);
	CHECK(concise_lookup(NULL, name, 6, &id) == CONCISE_INVALID && strstr(concise_error(), "reader"));
	CHECK(concise_open("none.img", NULL, &table) == CONCISE_FAILED && strstr(concise_error(), "none.img"));
	CHECK(concise_listen("127.0.0.1:0", settings, &table) == CONCISE_INVALID);
	concise_reader_close(reader);
}

int main(void)
{
	const char *ports[] = {"in", "a", "b", "c"};
	concise_settings settings = {.size = sizeof(settings), .ports = ports, .port_count = 4};
	concise_figures figures = {0};
	pthread_t threads[THREADS];

	check_an_image(&settings);

	for (int number = 0; number < NAMES; number++)
		memcpy(names[number], (uint8_t[]){2, 0, 0, 0, number >> 8, number}, 6);
	CHECK(concise_listen("c.sock", &settings, &table) == CONCISE_OK);
	for (; figures.names < NAMES; sched_yield())
		CHECK(concise_measure(table, &figures) == CONCISE_OK);
	for (int thread = 0; thread < THREADS; thread++)
		CHECK(pthread_create(&threads[thread], NULL, run_reader, NULL) == 0);
	for (int thread = 0; thread < THREADS; thread++)
		CHECK(pthread_join(threads[thread], NULL) == 0);
	concise_close(table);
	CHECK(access("c.sock", F_OK) != 0);
	return 0;
}
