import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.io.InputStream;
import java.io.UncheckedIOException;
import java.net.URI;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import org.apache.avro.Conversions;
import org.apache.avro.Schema;
import org.apache.avro.data.TimeConversions;
import org.apache.avro.generic.GenericData;
import org.apache.avro.generic.GenericDatumReader;
import org.apache.avro.generic.GenericRecord;
import org.apache.avro.io.DecoderFactory;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;

/**
 * Reads quotes with Apache's Kafka and Avro libraries alone. In this folder:
 *
 * <pre>
 * mvn dependency:copy-dependencies
 * java -cp 'target/dependency/*' QuoteConsumer.java 127.0.0.1:9092 http://127.0.0.1:8081 nse.fo.quote 10
 * </pre>
 */
public class QuoteConsumer {
  /** A zero, then a four-byte schema id. */
  private static final int FRAME_SIZE = 5;

  private final String registry;
  private final GenericData model = new GenericData();
  private final Map<Integer, GenericDatumReader<GenericRecord>> readers = new HashMap<>();

  QuoteConsumer(String registry) {
    this.registry = registry;
    model.addLogicalTypeConversion(new Conversions.DecimalConversion());
    model.addLogicalTypeConversion(new TimeConversions.DateConversion());
    model.addLogicalTypeConversion(new TimeConversions.TimestampMicrosConversion());
  }

  public static void main(String[] arguments) throws IOException {
    if (arguments.length != 4) {
      System.err.println("usage: QuoteConsumer SERVERS REGISTRY_URL TOPIC COUNT");
      System.exit(2);
    }
    new QuoteConsumer(arguments[1]).show(arguments[0], arguments[2], Integer.parseInt(arguments[3]));
  }

  void show(String servers, String topic, int count) throws IOException {
    // Java's default reads aborted records, so what a dying decoder wrote would come twice.
    Map<String, Object> settings = Map.of("bootstrap.servers", servers, "isolation.level", "read_committed");
    try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteArrayDeserializer())) {
      var partitions =
          consumer.partitionsFor(topic).stream().map(each -> new TopicPartition(topic, each.partition())).toList();
      consumer.assign(partitions);
      consumer.seekToBeginning(partitions);
      while (count > 0) {
        for (var message : consumer.poll(Duration.ofSeconds(1))) {
          if (count-- > 0) {
            GenericRecord quote = decode(message.value());
            System.out.println(message.key() + " " + quote.get("last_price") + " " + quote.get("trade_date"));
          }
        }
      }
    }
  }

  GenericRecord decode(byte[] value) throws IOException {
    int schemaId = ByteBuffer.wrap(value).getInt(1);
    var body = DecoderFactory.get().binaryDecoder(value, FRAME_SIZE, value.length - FRAME_SIZE, null);
    return readers.computeIfAbsent(schemaId, this::readerOf).read(null, body);
  }

  private GenericDatumReader<GenericRecord> readerOf(int schemaId) {
    try (InputStream answer = URI.create(registry + "/schemas/ids/" + schemaId).toURL().openStream()) {
      Schema schema = new Schema.Parser().parse(new ObjectMapper().readTree(answer).get("schema").asText());
      return new GenericDatumReader<>(schema, schema, model);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }
}
